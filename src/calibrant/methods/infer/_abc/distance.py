"""The ABC distance: the loss, with summary statistics of different scales normalised."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from calibrant.problem.loss import Combine, Term
from calibrant.problem.metrics import DEVIANCE, METRICS
from calibrant.problem.pairing.keys import kind
from calibrant.problem.problem import Problem
from calibrant.series import Array

ScaleEstimator: TypeAlias = Callable[[Array], Array]
"""The scale of each column."""

# Heuristics.
_MAX_SCALE_RATIO = 10  # values whose scales are within this factor share one
_MAX_SUMMARIES = 50  # more values than this are a series, even without a key
_MAX_DEVIATION = 2.0  # times the winsorised mean size; no normal or uniform output exceeds it
_WINSORISING_QUANTILE = 0.9
_BLOCK = 500_000  # values worked on at once


def _squares(errors: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", errors, errors))


def _huber(errors: Array) -> Array:
    capped = np.minimum(np.abs(errors), 1.0)
    return np.asarray((capped * (np.abs(errors) - capped / 2)).mean(axis=1))


# The metrics that are in the units of the output, for many runs at once.
_IN_UNITS: dict[object, Callable[[Array], Array]] = {
    METRICS["rmse"]: lambda errors: np.sqrt(_squares(errors) / errors.shape[1]),
    METRICS["sse"]: _squares,
    METRICS["mae"]: lambda errors: np.abs(errors).mean(axis=1),
    METRICS["max-error"]: lambda errors: np.abs(errors).max(axis=1),
    METRICS["huber"]: _huber,
}
_UNITLESS = (METRICS["nse"], METRICS["kge"], DEVIANCE)


def robust_deviation(columns: Array) -> Array:
    """The standard deviation, capped so that a few outliers cannot mute an output."""
    size = np.maximum(np.maximum(columns.max(axis=0), -columns.min(axis=0)), 1e-300)
    mean = sum((columns[rows] / size).sum(axis=0) for rows in blocks(columns)) / len(columns)
    total = sum(((columns[rows] / size - mean) ** 2).sum(axis=0) for rows in blocks(columns))
    cap = _MAX_DEVIATION * winsorised_mean_size(columns[: max(100, _BLOCK // columns.shape[1])])
    own = size * np.sqrt(total / len(columns))
    return np.asarray(np.where(cap > 0, np.minimum(own, cap), own))


def winsorised_mean_size(columns: Array) -> Array:
    """The mean absolute value, winsorised at the top.

    Outliers do not inflate it, and an output that no run can match gets little weight.
    """
    sizes = np.abs(columns)
    cut = np.minimum(sizes, np.quantile(sizes, _WINSORISING_QUANTILE, axis=0)).mean(axis=0)
    return np.asarray(np.where(cut > 0, cut, sizes.mean(axis=0)))


def blocks(columns: Array) -> Iterator[slice]:
    """The rows of a table, in parts that are small enough to copy."""
    step = max(1, _BLOCK // max(1, columns.shape[1]))
    return (slice(start, start + step) for start in range(0, len(columns), step))


def has_one_target(problem: Problem) -> bool:
    """Whether no more than one target carries any weight."""
    return len({term.name for term in problem.terms if term.weight}) <= 1


@dataclass(frozen=True, eq=False)
class Distance:
    """The loss, with each term's errors or else its metric divided by its one of the `scales`.

    Without `scales` it is the loss as it is.
    """

    problem: Problem
    scales: tuple[Array, ...] | None = None

    @classmethod
    def fitted(
        cls,
        problem: Problem,
        residuals: Array,
        scores: Array,
        estimator: ScaleEstimator,
        *,
        by_value: bool,
    ) -> Self:
        """With the scales of these runs. Unless `by_value`, like values of a target share one."""
        scales = []
        for i, (term, columns) in enumerate(term_columns(problem)):
            if term.calibration and (term.calibration.has_sigma or term.target.metric in _UNITLESS):
                scales.append(np.ones(1))
            elif _is_in_units(term):
                scales.append(_scales_of(term, residuals[:, columns], estimator, by_value))
            else:
                own = estimator(scores[:, [i]] - np.median(scores[:, i]))
                scales.append(np.where(own > 0, own, 1.0))
        is_shared = has_one_target(problem) and all(scale.size == 1 for scale in scales)
        is_identity = all((scale == 1).all() for scale in scales)
        return cls(problem, None if is_identity or (is_shared and not by_value) else tuple(scales))

    @property
    def is_vectorised(self) -> bool:
        """Whether `between` needs no call of a metric for each run."""
        return all(_is_in_units(t) or t.target.metric == METRICS["nse"] for t in self.problem.terms)

    @np.errstate(all="ignore")
    def __call__(self, residuals: Array, scores: Array) -> Array:
        """From each run to the observations."""
        found = np.empty(len(residuals))
        for rows in blocks(residuals):
            found[rows] = self._combined(residuals[rows], scores[rows].T)
            penalties = residuals[rows, residuals.shape[1] - len(self.problem.penalties) :]
            found[rows] += _squares(penalties)
        return found

    @np.errstate(all="ignore")
    def between(self, residuals: Array, origin: Array) -> Array:
        """From each run to the one with the residuals `origin`, as if that had been observed."""
        errors, scores = residuals - origin, []
        for term, columns in term_columns(self.problem):
            observed = term.observed + origin[columns]
            if _is_in_units(term):
                scores.append(np.empty(0))
            elif term.target.metric == METRICS["nse"]:
                scores.append(1 - _squares(errors[:, columns]) / (observed.var() * observed.size))
            else:
                score = term.target.metric.score
                scores.append(np.array([score(observed + e, observed) for e in errors[:, columns]]))
        return np.nan_to_num(self._combined(errors, scores), nan=np.inf, posinf=np.inf)

    def _combined(self, errors: Array, scores: Array | list[Array]) -> Array:
        losses = []
        for i, (term, columns) in enumerate(term_columns(self.problem)):
            scale = self.scales[i] if self.scales else np.ones(1)
            if _is_in_units(term):
                loss = term.weight * _IN_UNITS[term.target.metric](errors[:, columns] / scale)
            else:
                loss = term.loss(scores[i]) / scale  # type: ignore[arg-type]
            losses.append(loss)
        return _combine(self.problem.combine, np.array(losses))


def term_columns(problem: Problem) -> Iterator[tuple[Term, slice]]:
    """Each term, with its columns among the residuals."""
    start = 0
    for term in problem.terms:
        yield term, slice(start, start + term.observed.size)
        start += term.observed.size


def _is_in_units(term: Term) -> bool:
    return term.calibration is not None and term.target.metric in _IN_UNITS


def _scales_of(term: Term, errors: Array, estimator: ScaleEstimator, by_value: bool) -> Array:
    own, size = estimator(errors), np.abs(term.observed) + np.abs(errors[0])
    varies = own > 1e-13 * size
    if not varies.any():
        return np.array([size.max() or 1.0])
    largest = own.max()
    if not by_value and (_is_series(term) or largest <= _MAX_SCALE_RATIO * own[varies].min()):
        return np.array([largest * np.sqrt(np.mean((own / largest) ** 2))])
    return np.where(varies, own, np.where(size > 0, size, own[varies].min()))


def _is_series(term: Term) -> bool:
    """Whether its values are one quantity along an axis, and not a list of statistics."""
    assert term.calibration is not None
    keys = () if term.calibration.key_names == ("row",) else term.calibration.keys
    return term.observed.size > _MAX_SUMMARIES or any(kind(key) != "text" for key in keys)


def _combine(rule: Combine, losses: Array) -> Array:
    """As `loss.combine`, for a column a run."""
    if rule in ("sum", "maximum"):
        return np.asarray(losses.sum(axis=0) if rule == "sum" else losses.max(axis=0))
    power = {"euclidean": 2, "rms": 2, "taxicab": 1}[rule] if isinstance(rule, str) else rule
    count = len(losses) if rule == "rms" else 1
    return np.asarray(((np.abs(losses) ** power).sum(axis=0) / count) ** (1 / power))
