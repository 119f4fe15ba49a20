"""The regularisation weight, chosen on the linearised problem at no cost in runs."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from calibrant.methods.optimise._gauss_newton.constants import COOLING
from calibrant.methods.optimise._gauss_newton.misfit import Misfit
from calibrant.methods.optimise._gauss_newton.subproblem import Subproblem

# Heuristic constants.
_DECADES = (-26, 10)  # of the weights that are tried, around the largest squared singular value
_GRID = 145
_ABOVE_FLOOR = 1 + 1e-6  # an unreachable target gives way to this times the least misfit


def target_of(misfit: Misfit) -> float | None:
    """The misfit that is aimed at; by default its expected value (Morozov's discrepancy)."""
    options = misfit.options
    if not (options and options.is_tikhonov) or options.weight or options.fraction:
        return None
    return options.target or (float(misfit.fixed_weights.sum()) if misfit.has_sigma else None)


def choose_weight(misfit: Misfit, subproblem: Subproblem, current: float) -> float:
    """The weight for a step from a point whose misfit is `current`."""
    options = misfit.options
    if not (options and options.is_tikhonov):
        return 0.0
    if options.weight:
        return options.weight
    cooled = _for_misfit(subproblem, max(COOLING * current, target_of(misfit) or 0.0))
    if options.fraction:
        return max(cooled, _for_fraction(subproblem, options.fraction))
    return cooled if target_of(misfit) else max(cooled, error_variance(subproblem, misfit.count))


def error_variance(subproblem: Subproblem, count: int) -> float:
    """The variance of `count` errors that maximises the marginal likelihood (empirical Bayes)."""
    used = subproblem.values > 0
    squares, innovation = subproblem.values[used] ** 2, subproblem.innovation[used]

    def deviance(log_variance: float) -> float:
        variance = math.exp(log_variance)
        along = np.log(squares + variance) + innovation**2 / (squares + variance)
        others = count - squares.size
        return float(along.sum()) + (others * log_variance + subproblem.floor / variance) * (
            others > 0
        )

    return _least(deviance, _log_weights(subproblem))


def _for_misfit(subproblem: Subproblem, target: float) -> float:
    low, *_, high = _log_weights(subproblem)
    target = max(target, _ABOVE_FLOOR * subproblem.misfit(math.exp(low)))
    if subproblem.misfit(math.exp(high)) <= target:
        return math.exp(high)
    return math.exp(brentq(lambda t: subproblem.misfit(math.exp(t)) - target, low, high))


def _for_fraction(subproblem: Subproblem, fraction: float) -> float:
    """The share is not monotonic. Take the least weight that gives it, or else the nearest."""

    def excess(log_weight: float) -> float:
        weight = math.exp(log_weight)
        term = weight * subproblem.penalty(weight)
        return term / (term + subproblem.misfit(weight) or 1.0) - fraction

    grid = _log_weights(subproblem)
    for first in np.flatnonzero(np.diff(np.sign([excess(each) for each in grid])))[:1]:
        return math.exp(brentq(excess, grid[first], grid[first + 1]))
    return _least(lambda log_weight: abs(excess(log_weight)), grid)


def _least(function: Callable[[float], float], grid: list[float]) -> float:
    best, spacing = min(grid, key=function), grid[1] - grid[0]
    return math.exp(minimize_scalar(function, bounds=(best - spacing, best + spacing)).x)


def _log_weights(subproblem: Subproblem) -> list[float]:
    largest = 2 * math.log(subproblem.values.max(initial=0) or 1.0)
    grid: list[float] = (largest + math.log(10) * np.linspace(*_DECADES, _GRID)).tolist()
    return grid
