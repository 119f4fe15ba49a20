"""Refuse a parameter with no bounds, for a method that needs them, before any run."""

from calibrant.errors import StudyError, listing
from calibrant.methods.method import Method
from calibrant.problem.problem import Problem


def check_bounds(method: Method, problem: Problem) -> None:
    """Raise `StudyError` if the method would take a nominal range for real bounds."""
    names = [name for name in problem.slices if problem.parameters[name].unbounded]
    if not names:
        return
    if method._needs_bounds or getattr(method, "regularisation", None):
        raise StudyError(
            f"{method.title()} needs bounds or a prior, and {listing(names)} "
            f"{'have' if names[1:] else 'has'} only a start. Give both min and max, or a prior; "
            'or use "auto" for a local fit.'
        )
    if problem.is_large:
        raise StudyError(f"so large a fit needs bounds. Give {listing(names)} a min and a max.")
