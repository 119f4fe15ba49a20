"""The linearised covariance of the parameters, by the sandwich formula, and its null space.

With J and r weighted as the loss weighs them, the fit moves by -J⁺ r when the observations do.
So its covariance is J⁺ V J⁺ᵀ, where V holds each target's own variance. That is right whatever
the weights are, and for one target it is the textbook s² (JᵀJ)⁻¹.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calibrant.numerics.finite_differences import JacobianEstimate
from calibrant.problem.loss import Term
from calibrant.problem.problem import Problem
from calibrant.series import Array, Rows

# Heuristic constants.
_MIN_OBSERVATIONS = 5  # from which a term's own variance is estimated
_MIN_DEGREES = 2.0  # of freedom, likewise; a group with fewer takes the pooled variance
_RANK_MARGIN = 3.0  # factor by which a singular value must exceed the error of the Jacobian
_MIN_LOADING, _MAX_LOADING = 1e-3, 0.2  # bounds on the least loading on the null space that counts

_UNUSED, _PENALTY, _POOLED = -3, -2, -1  # variance groups, beside the terms' own


@dataclass(frozen=True, eq=False)
class RowGroup:
    """Weighted residuals with one `variance`, which rests on so many `degrees` of freedom."""

    rows: Rows
    variance: float
    degrees: float

    def part(self, influence: Array) -> Array:
        """What their errors add to the covariance."""
        own = influence[:, self.rows]
        part: Array = self.variance * own @ own.T
        return part


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance `matrix`, and the degrees of freedom behind each variance.

    `non_identifiable` lists the sets of linearly dependent columns, whose entries mean nothing.
    The fit moves by -`influence` @ e, for errors e in the `groups` of weighted residuals. Refitted
    with one parameter moved by d, the loss rises by d² over its entry of `inverse_curvature`.
    """

    matrix: Array
    degrees: Array
    non_identifiable: list[list[int]]
    influence: Array
    groups: list[RowGroup]
    inverse_curvature: Array


def term_rows(problem: Problem) -> list[slice]:
    """Where each term lies among the residuals."""
    ends = np.cumsum([0, *(term.observed.size for term in problem.terms)]).tolist()
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def has_known_variance(problem: Problem, term: Term) -> bool:
    """Whether least squares takes its sigma as the errors' true standard deviation."""
    is_stated = term.calibration is not None and term.calibration.has_sigma
    return problem.uncertainty.absolute_sigma and is_stated and not term.by_likelihood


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


def decomposed(estimate: JacobianEstimate) -> tuple[Array, Array, list[list[int]]]:
    """U and T, with J T = U orthonormal as far as J has rank; and its sets of dependent columns."""
    norms = np.linalg.norm(estimate.jacobian, axis=0)
    norms[norms == 0] = np.inf
    left, values, right = np.linalg.svd(estimate.jacobian / norms, full_matrices=False)
    rank_tolerance = _RANK_MARGIN * np.linalg.norm(right * estimate.errors, axis=1) + 1e-12
    kept = values > rank_tolerance
    # The error of the computed null space is about the perturbation over the spectral gap.
    angle = rank_tolerance[~kept].max(initial=0) / values[kept].min(initial=1)
    non_identifiable = _dependent_sets(
        right[~kept] * np.isfinite(norms),
        float(np.clip(_RANK_MARGIN * angle, _MIN_LOADING, _MAX_LOADING)),
    )
    return left[:, kept], right[kept].T / values[kept] / norms[:, None], non_identifiable


def sandwich_covariance(
    problem: Problem, estimate: JacobianEstimate, residuals: Array, scale: Array
) -> Covariance:
    """The covariance, for a Jacobian whose rows are times `scale`. Zero columns take no part."""
    left, axes, non_identifiable = decomposed(estimate)
    labels, weighted = informative_groups(problem, residuals), scale * residuals
    used, one_minus_leverage, groups = labels != _UNUSED, 1 - np.sum(left**2, axis=1), []
    for term, own in zip(problem.terms, term_rows(problem), strict=True):
        if has_known_variance(problem, term) and used[own].any():
            rows = own.start + np.flatnonzero(used[own])
            groups.append(RowGroup(rows, float(scale[own].max()) ** 2, math.inf))
            labels[own] = _UNUSED
    unknown = labels != _UNUSED
    members = [labels == label for label in np.unique(labels[unknown]) if label != _PENALTY]
    members = [rows for rows in members if one_minus_leverage[rows].sum() >= _MIN_DEGREES]
    others = unknown & ~np.any(members, axis=0) if members else unknown
    for mask, source in [*((mask, mask) for mask in members), (others, used)]:
        if mask.any():
            degrees = float(one_minus_leverage[source].sum())
            variance = float(weighted[source] @ weighted[source]) / degrees
            groups.append(RowGroup(np.flatnonzero(mask), variance, degrees))
    influence = axes @ left.T
    matrix, combined = summed((group.part(influence), group.degrees) for group in groups)
    return Covariance(matrix, combined, non_identifiable, influence, groups, (axes**2).sum(axis=1))


def summed(parts: Iterable[tuple[Array, Array | float]]) -> tuple[Array, Array]:
    """A sum of estimated covariances, and its degrees of freedom by Satterthwaite (1946)."""
    total: Any = 0.0
    denominator: Any = 0.0
    for matrix, degrees in parts:
        total, denominator = total + matrix, denominator + np.diag(matrix) ** 2 / degrees
    infinite = np.full(len(total), np.inf)
    return total, np.divide(np.diag(total) ** 2, denominator, infinite, where=denominator > 0)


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
