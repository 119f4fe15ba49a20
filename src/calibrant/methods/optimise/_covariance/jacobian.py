"""The Jacobian of the residuals at the best run: first steps, and the rounding of the output."""

import math

import numpy as np

from calibrant.engine.evaluator import Evaluator
from calibrant.numerics.finite_differences import (
    FiniteDifference,
    JacobianEstimate,
    adaptive_jacobian,
)
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array

# Heuristic constants.
_MIN_STEP = 1e-7  # of a parameter's typical size; near the square root of a double's precision
_MAX_STEP = 0.1  # of its range
_MIN_SIZE, _SIZE_AT_ZERO = 1e-4, 1e-2  # typical sizes, as shares of a range that holds zero
_MIN_DIGITS, _MAX_DIGITS = 2, 9  # after the leading one; with fewer, values are round by nature


def residual_jacobian(
    problem: Problem, evaluator: Evaluator, best: Run, scale: Array
) -> tuple[JacobianEstimate, list[tuple[int, float]]]:
    """The Jacobian of `scale` times the residuals in the continuous parameters, within budget.

    With it comes each column's run and step, from which other outputs can be differenced; or zeros.
    """
    steps: dict[tuple[int, float], int] = {}

    def differences(points: Array) -> list[tuple[Array, Array] | None]:
        assert best.residuals is not None
        runs = evaluator.map(points)
        for run in runs:
            moved = run.point - best.point
            if run.ok and np.count_nonzero(moved) == 1:
                steps[int(np.flatnonzero(moved)[0]), float(moved.sum())] = run.number
        return [
            (run.point, scale * (run.residuals - best.residuals))
            if run.ok and run.residuals is not None
            else None
            for run in runs
        ]

    precision, noise = _rounding_error(problem, best, scale)
    columns = [
        _first_step(problem, best.point, int(i), precision)
        for i in np.flatnonzero(~problem.discrete)
    ]
    estimate = adaptive_jacobian(
        differences, best.point, scale.size, columns, lambda: evaluator.remaining, noise
    )
    return estimate, [(steps.get((each.index, each.dx), 0), each.dx) for each in columns]


def _first_step(problem: Problem, point: Array, index: int, precision: float) -> FiniteDifference:
    """The user's `step`, or h = sqrt(precision) |x|, away from the nearer bound."""
    value, low, high = float(point[index]), float(problem.lower[index]), float(problem.upper[index])
    if problem.unbounded[index]:
        low, high = (float(end[index]) for end in problem.search_limits)
        size, max_step = (
            abs(value) or _SIZE_AT_ZERO,
            _MAX_STEP * max(abs(value), abs(problem.start[index]) or 1.0),
        )
        step = problem.free[index].step or size * max(_MIN_STEP, precision**0.5)
        return FiniteDifference(index, size, max_step, step if high == math.inf else -step)
    width = high - low
    if problem.logarithmic[index]:
        width = min(width, value * math.log(high / low))
    size = min(abs(value), width)
    if low <= 0 <= high:
        # Zero says nothing about a parameter's size. Near it, err low: a short step is lengthened.
        size = max(size, _MIN_SIZE * width) if size > 1e-12 * width else _SIZE_AT_ZERO * width
    max_step = _MAX_STEP * width
    step = problem.free[index].step or min(size * max(_MIN_STEP, precision**0.5), max_step)
    return FiniteDifference(index, size, max_step, step if high - value >= value - low else -step)


def _rounding_error(problem: Problem, best: Run, scale: Array) -> tuple[float, float]:
    """The output's relative precision and the noise in a difference; zeros unless it is rounded."""
    assert best.residuals is not None
    precision, variance, start = 0.0, 0.0, 0
    for term in problem.terms:
        assert term.calibration is not None
        rows, sigma = slice(start, start + term.observed.size), term.calibration.sigma
        start = rows.stop
        simulated = (term.observed + best.residuals[rows]) * sigma
        tolerance = 1e-14 * (np.abs(simulated) + np.abs(term.calibration.observed))
        ulps = _decimal_ulps(simulated, tolerance)
        if ulps is None:
            return 0.0, 0.0
        precision = max(precision, float(np.linalg.norm(ulps) / np.linalg.norm(simulated)))
        variance += float(np.sum((scale[rows] * ulps / sigma) ** 2)) / 6  # two uniform errors
    return precision, math.sqrt(variance)


def _decimal_ulps(values: Array, tolerance: Array) -> Array | None:
    """Each value's unit in the last place, if all have fixed decimals or significant digits."""
    if not values.any():
        return None
    sizes = np.abs(values)
    decades = 10.0 ** np.floor(np.log10(np.maximum(sizes, 1e-12 * sizes.max())))
    for digits in range(_MAX_DIGITS + 1):
        for leading in (np.full(values.size, decades.max()), decades):
            ulps = leading / 10.0**digits
            if (np.abs(values - ulps * np.rint(values / ulps)) <= tolerance).all():
                return ulps if digits >= _MIN_DIGITS else None
    return None
