"""The linearised covariance of the parameters, by the sandwich formula, and its null space.

With J and r weighted as the loss weighs them, the fit moves by -J⁺ r when the observations do.
So its covariance is J⁺ V J⁺ᵀ, where V holds each target's own variance. That is right whatever
the weights are, and for one target it is the textbook s² (JᵀJ)⁻¹.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calibrant.numerics.finite_differences import JacobianEstimate
from calibrant.problem.problem import Problem
from calibrant.series import Array

# Heuristic constants.
_MIN_OBSERVATIONS = 5  # from which a term's own variance is estimated
_MIN_DEGREES = 2.0  # of freedom, likewise; a group with fewer takes the pooled variance
_RANK_MARGIN = 3.0  # factor by which a singular value must exceed the error of the Jacobian
_MIN_LOADING, _MAX_LOADING = 1e-3, 0.2  # bounds on the least loading on the null space that counts

_UNUSED, _PENALTY, _POOLED = -3, -2, -1  # variance groups, beside the terms' own


@dataclass(frozen=True)
class Covariance:
    """The covariance `matrix`, and the degrees of freedom behind each variance.

    `non_identifiable` lists the sets of linearly dependent columns, whose entries mean nothing.
    """

    matrix: Array
    degrees: Array
    non_identifiable: list[list[int]]


def variance_groups(problem: Problem) -> NDArray[np.intp]:
    """For each residual, the number of the group with which it shares a variance."""
    sizes = [term.observed.size for term in problem.terms]
    numbers = [
        _UNUSED if not term.weight else k if size >= _MIN_OBSERVATIONS else _POOLED
        for k, (term, size) in enumerate(zip(problem.terms, sizes, strict=True))
    ]
    used = set(numbers) - {_UNUSED}
    own = used.pop() if len(used) == 1 else _PENALTY  # a penalty counts as one more observation
    penalties = [own if penalty.weight else _UNUSED for penalty in problem.penalties.values()]
    return np.concatenate([np.repeat(numbers, sizes), penalties]).astype(np.intp)


def informative_groups(problem: Problem, residuals: Array) -> NDArray[np.intp]:
    """Those groups, without the limits that are met, which say nothing of the variance."""
    groups = variance_groups(problem)
    left = np.where(problem.clipped(residuals) == residuals, groups, _UNUSED)
    return left if np.count_nonzero(left != _UNUSED) > problem.dimension else groups


def count_used(problem: Problem) -> int:
    """How many residuals bear on the loss."""
    return int(np.count_nonzero(variance_groups(problem) != _UNUSED))


def row_scale(problem: Problem, residuals: Array) -> Array | None:
    """The row weights that make the loss act as a plain sum of squares, if there are any."""
    observed = np.concatenate([term.observed for term in problem.terms])
    groups, typical = variance_groups(problem)[: observed.size], residuals.copy()
    # RMSE weighs a term by the inverse of its misfit, which is unbounded for a single value that
    # happens to be met. So each residual stands in at the size that is usual in its group.
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        size = max(_rms(problem.clipped(residuals)[rows]), 1e-9 * _rms(observed[rows]), 1e-30)
        typical[rows] = np.copysign(size, residuals[rows])  # a limit that is met has no weight
    weights = problem.weights(typical)
    return None if weights is None else np.sqrt(weights)


def inefficiency(problem: Problem) -> float:
    """The factor by which the standard errors exceed those of least squares.

    A sum of the RMSEs of single values is one of absolute errors. Its minimum is like a median,
    whose variance under normal noise is pi / 2 times that of a mean.
    """
    absolute = all(t.observed.size == 1 and t.metric_name == "rmse" for t in problem.terms)
    return math.sqrt(math.pi / 2) if absolute and problem.combine in ("sum", "taxicab", 1) else 1.0


def sandwich_covariance(
    estimate: JacobianEstimate, residuals: Array, groups: NDArray[np.intp]
) -> Covariance:
    """The covariance, for weighted residuals. Columns of zeros take no part."""
    norms = np.linalg.norm(estimate.jacobian, axis=0)
    norms[norms == 0] = np.inf
    left, values, right = np.linalg.svd(estimate.jacobian / norms, full_matrices=False)
    rank_tolerance = _RANK_MARGIN * np.linalg.norm(right * estimate.errors, axis=1) + 1e-12
    kept = values > rank_tolerance
    left, pseudoinverse = left[:, kept], right[kept].T / values[kept] / norms[:, None]

    used, one_minus_leverage = groups != _UNUSED, 1 - np.sum(left**2, axis=1)
    matrix, denominator = np.zeros((norms.size, norms.size)), np.zeros(norms.size)
    members = [groups == group for group in np.unique(groups[used]) if group != _PENALTY]
    members = [rows for rows in members if one_minus_leverage[rows].sum() >= _MIN_DEGREES]
    others = used & ~np.any(members, axis=0) if members else used
    for rows, source in [*((rows, rows) for rows in members), (others, used)]:
        degrees = one_minus_leverage[source].sum()
        influence = pseudoinverse @ left[rows].T
        part = influence @ influence.T * (residuals[source] @ residuals[source]) / degrees
        matrix += part
        denominator += np.diag(part) ** 2 / degrees
    # Satterthwaite (1946), for a variance that is a sum of estimated ones.
    degrees = np.divide(
        np.diag(matrix) ** 2, denominator, out=np.ones(denominator.size), where=denominator > 0
    )

    # The error of the computed null space is about the perturbation over the spectral gap.
    angle = rank_tolerance[~kept].max(initial=0) / values[kept].min(initial=1)
    non_identifiable = _dependent_sets(
        right[~kept] * np.isfinite(norms),
        float(np.clip(_RANK_MARGIN * angle, _MIN_LOADING, _MAX_LOADING)),
    )
    return Covariance(matrix, degrees, non_identifiable)


def _dependent_sets(null_space: Array, threshold: float) -> list[list[int]]:
    """The sets of columns that the null space connects."""
    from scipy.sparse.csgraph import connected_components

    projection = null_space.T @ null_space
    involved = np.diag(projection) > threshold**2
    joined = (np.abs(projection) > threshold**2) & np.outer(involved, involved)
    labels = connected_components(joined)[1]
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels[involved])]


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
