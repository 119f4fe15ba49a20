"""Parameters in groups, and how well each coordinate is known, for studies with many of them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calibrant.diagnostics.summary import StudySummary
from calibrant.diagnostics.uncertainty import uncertainty_of
from calibrant.problem.gaussian_prior import log10_where
from calibrant.problem.problem import Problem
from calibrant.series import Array

# A value is at its bound within this fraction of the range, and of the bound itself (heuristic).
_AT_BOUND_OF_RANGE, _AT_BOUND_OF_VALUE = 1e-3, 0.01
# A bound of 0 has no size. A value is at it within both of these (heuristic).
_AT_ZERO_OF_RANGE, _AT_ZERO = 1e-6, 1e-4


def at_bounds(problem: Problem, point: Array) -> NDArray[np.int_]:
    """For each continuous coordinate, -1 if it is at its `min`, 1 if at its `max`, and else 0."""
    with np.errstate(all="ignore"):
        position = problem.to_unit(point)
    is_upper = position >= 0.5
    bound = np.where(is_upper, *problem.given_bounds[::-1])
    # Near the foot of a very wide range is not at its end: 3 within 1 to 10,000.
    near_zero = np.minimum(_AT_ZERO_OF_RANGE * (problem.upper - problem.lower), _AT_ZERO)
    near = np.where(bound, _AT_BOUND_OF_VALUE * np.abs(bound), near_zero)
    is_at = (np.abs(position - is_upper) <= _AT_BOUND_OF_RANGE) & (np.abs(point - bound) <= near)
    return np.where(is_at & np.isfinite(bound) & ~problem.discrete, 2 * is_upper - 1, 0)


@dataclass(frozen=True, eq=False)
class Spread:
    """Each coordinate's standard deviation, in log10 on a log scale; NaN where it is unknown.

    It is that of the `points`, one a row, with their `weights`; or else a linear estimate.
    """

    sd: Array
    points: Array | None = None
    weights: Array | None = None

    @property
    def name(self) -> str:
        """What it is called."""
        return "standard error" if self.points is None else "posterior sd"


def spread_of(summary: StudySummary) -> Spread | None:
    """From the ensemble, the last stage's samples, or the standard errors."""
    problem, points, weights = summary.problem, None, None
    if (ensemble := summary.ensemble) and ensemble.is_updated:
        points = ensemble.posterior
        weights = np.full(len(points), 1 / len(points))
    elif summary.final_posterior and summary.samples and summary.best:
        points = summary.samples.points(problem, problem.point(summary.best))
        weights = summary.samples.weights
    if points is not None and weights is not None:
        return Spread(
            moments(log10_where(problem.logarithmic, points), weights)[1], points, weights
        )
    if not (found := uncertainty_of(summary)):
        return None
    sd = np.full(problem.dimension, np.nan)
    for name, estimate in found.estimates.items():
        if estimate.error is not None:
            sd[problem.indices[name]] = estimate.error
    with np.errstate(all="ignore"):
        in_logs = sd / (np.log(10) * problem.point(summary.best))
    return Spread(np.where(problem.logarithmic, in_logs, sd))


def moments(rows: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean and the unbiased standard deviation of each column."""
    mean = weights @ rows
    with np.errstate(all="ignore"):
        return mean, np.sqrt(weights @ (rows - mean) ** 2 / (1 - weights @ weights))
