"""Refuse an array that is too large for a method, before any run."""

from calibrant.errors import StudyError
from calibrant.methods.method import Method
from calibrant.problem.problem import Problem


def check_size(method: Method, problem: Problem) -> None:
    """Raise `StudyError` if arrays take the problem past the method's `max_dimension`."""
    most = method.max_dimension
    if not problem.arrays or most is None or problem.dimension <= most:
        return
    name = max(problem.arrays, key=lambda each: problem.arrays[each].size)
    other = '"ensemble-smoother", whose runs do not grow with that number'
    if not problem.has_residuals:
        other = '"dds" or "monte-carlo"; or, with observations, "ensemble-smoother"'
    raise StudyError(
        f"{method.title()} takes up to {most:,} values to fit, and {name} brings them to "
        f"{problem.dimension:,}. Use {other}; or fit fewer, with pilot_points or zones."
    )
