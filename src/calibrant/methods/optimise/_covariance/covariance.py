"""From residuals and their slopes to the covariance of the parameters.

With J and r weighted as the loss weighs them, the fit moves by -J⁺ r when the observations do.
So its covariance is J⁺ V J⁺ᵀ, where V holds each target's own variance. That is right whatever
the weights are, and for one target it is the textbook s² (JᵀJ)⁻¹.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calibrant.methods.optimise._covariance.jacobian import Slopes
from calibrant.problem.problem import Problem
from calibrant.series import Array

_FEWEST_PAIRS = 5  # from which a term's own variance is estimated
_FEWEST_DEGREES = 2.0
_MARGIN = 3.0  # by which a singular value must exceed the error of the slopes
_UNUSED, _PENALTY, _SHORT = -3, -2, -1


@dataclass(frozen=True)
class Covariance:
    """The covariance `matrix`, and the degrees of freedom behind each variance.

    Each of the `tangles` lists columns that can make up for each other; their entries mean nothing.
    """

    matrix: Array
    degrees: Array
    tangles: list[list[int]]


def groups_of(problem: Problem) -> NDArray[np.intp]:
    """For each residual, the number of the group with which it shares a variance."""
    sizes = [term.observed.size for term in problem.terms]
    numbers = [
        _UNUSED if not term.weight else k if size >= _FEWEST_PAIRS else _SHORT
        for k, (term, size) in enumerate(zip(problem.terms, sizes, strict=True))
    ]
    used = set(numbers) - {_UNUSED}
    own = used.pop() if len(used) == 1 else _PENALTY  # a penalty counts as one more observation
    penalties = [own if penalty.weight else _UNUSED for penalty in problem.penalties.values()]
    return np.concatenate([np.repeat(numbers, sizes), penalties]).astype(np.intp)


def count_used(problem: Problem) -> int:
    """How many residuals bear on the loss."""
    return int(np.count_nonzero(groups_of(problem) != _UNUSED))


def row_scale(problem: Problem, residuals: Array) -> Array | None:
    """The factors that make the loss act as a plain sum of squares, if there are any."""
    observed = np.concatenate([term.observed for term in problem.terms])
    groups, typical = groups_of(problem)[: observed.size], residuals.copy()
    # RMSE weighs a term by the inverse of its misfit, which is boundless for a single value that
    # happens to be met. So each residual stands in at the size that is usual in its group.
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        typical[rows] = max(_rms(residuals[rows]), 1e-9 * _rms(observed[rows]), 1e-30)
    weights = problem.weights(typical)
    return None if weights is None else np.sqrt(weights)


def inefficiency(problem: Problem) -> float:
    """By how much the standard errors exceed those of least squares.

    A sum of the RMSEs of single values is one of absolute errors. Its minimum is like a median,
    whose variance under normal noise is pi / 2 times that of a mean.
    """
    absolute = all(t.observed.size == 1 and t.metric_name == "rmse" for t in problem.terms)
    return math.sqrt(math.pi / 2) if absolute and problem.combine in ("sum", "taxicab", 1) else 1.0


def covariance_of(slopes: Slopes, residuals: Array, groups: NDArray[np.intp]) -> Covariance:
    """The covariance, for weighted residuals. Columns of zeros take no part."""
    lengths = np.linalg.norm(slopes.jacobian, axis=0)
    lengths[lengths == 0] = np.inf
    left, values, right = np.linalg.svd(slopes.jacobian / lengths, full_matrices=False)
    doubt = _MARGIN * np.linalg.norm(right * slopes.errors, axis=1) + 1e-12
    kept = values > doubt
    left, inverse = left[:, kept], right[kept].T / values[kept] / lengths[:, None]

    used, spare = groups != _UNUSED, 1 - np.sum(left**2, axis=1)
    matrix, wobble = np.zeros((lengths.size, lengths.size)), np.zeros(lengths.size)
    members = [groups == group for group in np.unique(groups[used]) if group != _PENALTY]
    members = [rows for rows in members if spare[rows].sum() >= _FEWEST_DEGREES]
    others = used & ~np.any(members, axis=0) if members else used
    for rows, source in [*((rows, rows) for rows in members), (others, used)]:
        degrees = spare[source].sum()
        influence = inverse @ left[rows].T
        part = influence @ influence.T * (residuals[source] @ residuals[source]) / degrees
        matrix += part
        wobble += np.diag(part) ** 2 / degrees
    # Satterthwaite (1946), for a variance that is a sum of estimated ones.
    degrees = np.divide(np.diag(matrix) ** 2, wobble, out=np.ones(wobble.size), where=wobble > 0)

    blur = doubt[~kept].max(initial=0) / values[kept].min(initial=1)
    tangles = _tangles(right[~kept] * np.isfinite(lengths), float(np.clip(3 * blur, 1e-3, 0.2)))
    return Covariance(matrix, degrees, tangles)


def _tangles(flat: Array, least: float) -> list[list[int]]:
    """The sets of columns that the flat directions join."""
    from scipy.sparse.csgraph import connected_components

    projection = flat.T @ flat
    involved = np.diag(projection) > least**2
    joined = (np.abs(projection) > least**2) & np.outer(involved, involved)
    labels = connected_components(joined)[1]
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels[involved])]


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
