"""Refuse an array that is too large for a method, before any run."""

from calibrant.errors import StudyError
from calibrant.methods.method import Method
from calibrant.problem.problem import Problem

MAX_DENSE_MODEL = 1000  # coordinates of a search that holds an n x n matrix; heuristic


def check_dimension(method: Method, problem: Problem, most: int | None, case: str = "") -> None:
    """Raise `StudyError` if arrays take the problem past `most` coordinates, in this `case`."""
    if not problem.arrays or most is None or problem.dimension <= most:
        return
    name = max(problem.arrays, key=lambda each: problem.arrays[each].size)
    other = '"ensemble-smoother", whose runs do not grow with that number'
    if case or not problem.has_residuals:
        other = '"dds" or "monte-carlo"; or "ensemble-smoother", on a sum of squared residuals'
    raise StudyError(
        f"{method.title()} takes up to {most:,} values to fit{case}, and {name} brings them to "
        f"{problem.dimension:,}. Use {other}; or fit fewer, with pilot_points or zones."
    )
