"""The covariance of a fit whose errors are autocorrelated, heteroscedastic or overdispersed.

The fit moves by A e when the errors are e, so its covariance is A V Aᵀ for any V. Each series is
tested by Bayes factors, and where it fails, its V comes from `numerics.error_model`. As a variance
function may have the wrong form, the result is then never below that of the HC3 sandwich estimate
(MacKinnon and White, 1985).
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibrant.methods.optimise._covariance.covariance import (
    Covariance,
    RowGroup,
    has_known_variance,
    summed,
    term_rows,
)
from calibrant.numerics import error_model as errors
from calibrant.numerics.error_model import CONSTANT, ErrorModel, ResidualSeries
from calibrant.problem.likelihood import Exponential, Lognormal, Normal, Poisson
from calibrant.problem.loss import Term
from calibrant.problem.pairing import Pairing
from calibrant.problem.pairing.keys import axis_of, group_codes, positions
from calibrant.problem.problem import Problem
from calibrant.series import Array, Rows

# Heuristic constants, checked on benchmarks.coverage. Evidence is a log Bayes factor.
_AUTOCORRELATED, _HETEROSCEDASTIC = 0.5, 1.5  # the evidence from which each is allowed for
_WITHOUT_ORDER = 4.0  # more for autocorrelation among keys of text, whose order may mean nothing
_SHARED = 3.0  # that of a target's experiments together, without the strongest
_PRIOR_ODDS = 1.5  # of independent errors
_MIN_DEGREES = 7  # of freedom, for a series to be tested
_MAX_BASIS = 30  # of the directions that the fit absorbs, those that REML allows for
_MAX_LEVERAGE = 0.95  # in HC3, which has no estimate for a value that is fitted exactly
_HC3_SLACK = 1.5  # by which HC3 may exceed the model, where autocorrelation makes it noisy
_WHITE_Z, _MIN_WHITE = 4.0, 40  # White's test: its critical value, and the residuals it needs
_OVERDISPERSED = 0.005  # the significance of Pearson's chi-square
_EXACT = 1e-6  # the residuals' size over the values', below which they are the solver's error

_EVIDENCE = ("autocorrelation", "heteroscedasticity", "dispersion")


@dataclass(frozen=True, eq=False)
class SeriesErrors:
    """The `model` of the errors in the `rows` of term number `term`, and the evidence for it.

    Evidence that was too weak to act on is None. `dispersion` is that of overdispersed counts.
    """

    term: int
    rows: Rows
    model: ErrorModel
    autocorrelation: float | None
    heteroscedasticity: float | None
    dispersion: float | None

    @property
    def is_classic(self) -> bool:
        """Whether the classic covariance holds."""
        return self.autocorrelation is self.heteroscedasticity is self.dispersion is None


@dataclass(frozen=True, eq=False)
class WeightedFit:
    """A fit's Jacobian and `working` residuals, with rows times `scale`; and its own residuals."""

    jacobian: Array
    working: Array
    scale: Array
    residuals: Array


def series_errors(problem: Problem, fit: WeightedFit, classic: Covariance) -> list[SeriesErrors]:
    """For each term that has enough residuals to be tested."""
    is_grouped = np.zeros(fit.scale.size, dtype=bool)
    for group in classic.groups:
        is_grouped[group.rows] = True
    is_grouped &= (fit.scale > 0) & (problem.clipped(fit.residuals) == fit.residuals)
    tests = [
        test
        for number, rows in enumerate(term_rows(problem))
        if (test := _test(problem, number, fit, np.flatnonzero(is_grouped[rows]) + rows.start))
    ]
    # Among many series, one must stand out further, unless its target's others show the pattern.
    margin, grids = math.log(max(len(tests), 1)), defaultdict(list)
    for test in tests:
        if test.coarse:
            grids[test.term.name].append(test.coarse.log_ratios)
    shared = {
        name
        for name, own in grids.items()
        if own[1:] and errors.log_bayes_factor(np.sum(sorted(own, key=np.max)[:-1], 0)) > _SHARED
    }
    return [test.concluded(margin, test.term.name in shared, classic.influence) for test in tests]


def corrected_covariance(
    fit: WeightedFit, classic: Covariance, found: list[SeriesErrors], *, robust: bool
) -> tuple[Array, Array]:
    """The covariance and its degrees of freedom. With `robust`, HC3 stands in for every D."""
    influence = classic.influence
    leverage = np.minimum(np.einsum("ij,ji->i", fit.jacobian, influence), _MAX_LEVERAGE)
    hc3, is_left = (fit.working / (1 - leverage)) ** 2, np.ones(fit.scale.size, dtype=bool)

    def parts() -> Iterator[tuple[Array, Array | float]]:
        for each in found:
            if each.autocorrelation is None and (robust or each.is_classic):
                continue
            is_left[each.rows], own, model = False, influence[:, each.rows], each.model
            matrix, degrees = model.covariance(own)
            if robust or each.heteroscedasticity is not None:
                white = own**2 @ model.sd**2 * model.white_variance
                ratio = own**2 @ hc3[each.rows] / np.where(white > 0, white, 1)
                ratio /= 1.0 if each.autocorrelation is None else _HC3_SLACK
                matrix = errors.with_variances(matrix, np.diag(matrix) * np.maximum(ratio, 1))
            yield matrix, degrees
        rest = classic.matrix.copy()
        for group in classic.groups:
            rest -= group.part(influence)
            left = RowGroup(group.rows[is_left[group.rows]], group.variance, group.degrees)
            if robust and left.rows.size:
                own = influence[:, left.rows]
                count = max(float(np.sum(1 - leverage[left.rows])), 1.0)
                fewest: float = min(left.degrees, count)
                yield own * hc3[left.rows] @ own.T, fewest
            else:
                yield left.part(influence), left.degrees
        # What no row accounts for: the observed information's part.
        is_real = np.diag(rest) > 1e-9 * np.diag(classic.matrix)
        yield rest * np.outer(is_real, is_real), classic.degrees

    return summed(parts())


def errors_table(
    problem: Problem, fit: WeightedFit, classic: Covariance, found: list[SeriesErrors]
) -> dict[str, list[Any]]:
    """A row for each term with a known error variance.

    The variance is in units of sigma², or of the likelihood's own, times the variance function's
    square. A `lag_1` autocorrelation is that of the residuals.
    """
    variances, degrees = np.full(fit.scale.size, np.nan), np.full(fit.scale.size, np.nan)
    for group in classic.groups:
        variances[group.rows], degrees[group.rows] = group.variance, group.degrees
    by_term, records = {each.term: each for each in found}, []
    for number, (term, rows) in enumerate(zip(problem.terms, term_rows(problem), strict=True)):
        if np.isnan(variances[rows]).all() or not fit.scale[rows].any():
            continue
        unit = 1.0 if term.by_likelihood else float(fit.scale[rows].max()) ** 2
        variance, function, lag = float(np.nanmax(variances[rows])), CONSTANT, None
        if (own := by_term.get(number)) and not own.is_classic:
            series = own.model.series.residuals / own.model.sd
            lag = float(series[1:] @ series[:-1] / (series @ series))
            if problem.uncertainty.covariance != "classic":
                variance, function = own.model.variance, own.model.function
        df = float(np.nanmin(degrees[rows]))
        records.append(
            {"term": term.label, "variance": variance / unit, **function._asdict()}
            | {"degrees": df if df < math.inf else None, "lag_1": lag}
            | {key: own and getattr(own, key) for key in _EVIDENCE}
        )
    keys = ("term", "variance", *CONSTANT._fields, "degrees", "lag_1", *_EVIDENCE)
    return {key: [record[key] for record in records] for key in keys}


def sequence_of(pairs: Pairing) -> tuple[Rows, Array, Array]:
    """The pairs' order; and in it their lags, with 0 at a repeat, and positions from 0 to 1."""
    (order, lags), axis = pairs.sequence, axis_of(pairs.keys)
    if axis is None:
        return order, lags, np.linspace(0, 1, order.size)
    along, others = positions(pairs.keys[axis])[order], pairs.keys[:axis] + pairs.keys[axis + 1 :]
    is_same = np.diff(group_codes(others, order.size)[order], prepend=-1) == 0
    lags = np.where(is_same & np.isinf(lags), 0.0, lags)
    return order, lags, (along - along.min()) / (np.ptp(along) or 1.0)


class _Test:
    """The tests of one series. Its `coarse` grid is None if it has no order."""

    def __init__(
        self, number: int, term: Term, rows: Rows, series: ResidualSeries, known: float | None
    ) -> None:
        self._number, self.term, self._rows, self._series = number, term, rows, series
        self._known, self._function, self._unequal = known, CONSTANT, -math.inf
        is_normal = not term.by_likelihood or type(term.likelihood) in (Normal, Lognormal)
        self._may_vary = is_normal and known is None
        if self._may_vary:
            function, self._unequal = errors.fit_variance_function(series)
            self._function = function if self._unequal > 0 else CONSTANT
        has_order = np.count_nonzero(np.isfinite(series.lags)) >= _MIN_DEGREES
        self.coarse = errors.fit_correlations(series, self._function) if has_order else None

    def concluded(self, margin: float, is_shared: bool, influence: Array) -> SeriesErrors:
        """With thresholds raised by `margin`. Autocorrelation that `is_shared` needs no more."""
        series, coarse, function = self._series, self.coarse, self._function
        assert self.term.calibration is not None
        evidence, unequal = -math.inf, self._unequal
        if coarse:
            evidence = errors.log_bayes_factor(coarse.log_ratios) - margin
            evidence = max(evidence, _SHARED) if is_shared else evidence
            evidence -= _WITHOUT_ORDER * (self.term.calibration.axis_name is None)
        coarse = coarse if evidence > _AUTOCORRELATED else None
        if coarse and self._may_vary:  # a slow swing looks like a change in variance
            function, unequal = errors.fit_variance_function(series, coarse.best)
        is_unequal = unequal - margin > _HETEROSCEDASTIC
        function = function if is_unequal else CONSTANT
        if coarse and function != self._function:
            coarse = errors.fit_correlations(series, function)
        if self._may_vary and not (is_unequal or coarse):
            is_unequal = _fails_whites_test(series, influence[:, self._rows])
            unequal = _HETEROSCEDASTIC + margin
        fine = coarse and errors.fit_correlations(series, function, coarse)
        probability = 1 / (1 + _PRIOR_ODDS * math.exp(-max(evidence, 0)))
        dispersion = self._dispersion()
        known = None if dispersion else self._known
        return SeriesErrors(
            self._number,
            self._rows,
            ErrorModel(series, function, fine, probability, known),
            evidence if fine else None,
            unequal - margin if is_unequal else None,
            dispersion,
        )

    def _dispersion(self) -> float | None:
        """Pearson's chi-square over its degrees of freedom, for counts that vary too much."""
        from scipy.special import chdtri

        term, series = self.term, self._series
        if not (term.by_likelihood and isinstance(term.likelihood, Poisson | Exponential)):
            return None
        # A mean near 0 gives a residual of any size.
        squares = series.residuals[series.magnitudes >= isinstance(term.likelihood, Poisson)] ** 2
        degrees = squares.size - series.basis.shape[1]
        # An exponential's squared residual has four times the variance of a normal one.
        effective = degrees / (4 if isinstance(term.likelihood, Exponential) else 1)
        if degrees < _MIN_DEGREES or term.likelihood.names:
            return None
        ratio = float(squares.sum()) / degrees
        return ratio if ratio * effective > chdtri(effective, _OVERDISPERSED) else None


def _test(problem: Problem, number: int, fit: WeightedFit, rows: Rows) -> _Test | None:
    term, start = problem.terms[number], term_rows(problem)[number].start
    if rows.size <= _MIN_DEGREES or (pairs := term.calibration) is None:
        return None
    order, lags, places = sequence_of(pairs)
    kept = np.flatnonzero(np.isin(order, rows - start))
    own, rows = order[kept], order[kept] + start
    norms = np.linalg.norm(fit.jacobian[rows], axis=0)
    left, values, _ = np.linalg.svd(fit.jacobian[rows] / np.where(norms, norms, 1), False)
    rank, residuals = np.count_nonzero(values > 1e-6), fit.working[rows]
    unexplained = residuals - left[:, :rank] @ (left[:, :rank].T @ residuals)
    is_exact = np.linalg.norm(fit.residuals[rows]) <= _EXACT * np.linalg.norm(term.observed[own])
    is_exact |= np.linalg.norm(unexplained) <= _EXACT * np.linalg.norm(residuals)
    if rows.size - rank < _MIN_DEGREES or is_exact:
        return None
    simulated = (term.observed[own] + fit.residuals[rows]) * pairs.sigma[own]
    lags = errors.lags_between(lags, kept)
    if is_sorted_by_value(pairs.observed[own], simulated):
        lags = np.full(rows.size, np.inf)
    basis = left[:, : min(rank, _MAX_BASIS)]
    residuals = residuals * math.sqrt((rows.size - basis.shape[1]) / (rows.size - rank))
    series = ResidualSeries(residuals, basis, np.abs(simulated), places[kept], lags)
    known = float(fit.scale[rows].max()) ** 2 if has_known_variance(problem, term) else None
    return _Test(number, term, rows, series, known)


def is_sorted_by_value(observed: Array, simulated: Array) -> bool:
    """Rows in order of the observations, where the model jumps about, are no series."""
    steps, own = np.diff(observed), np.diff(simulated)
    is_sorted = (steps >= 0).all() or (steps <= 0).all()
    return bool(is_sorted and min(np.mean(own > 0), np.mean(own < 0)) > 0.2)


def _fails_whites_test(series: ResidualSeries, influence: Array) -> bool:
    """Whether the residuals are larger where they move some parameter most; after White (1980)."""
    residuals = series.residuals - series.basis @ (series.basis.T @ series.residuals)
    if residuals.size < _MIN_WHITE:
        return False
    squares = residuals**2 - np.mean(residuals**2)
    weights = influence**2 - np.mean(influence**2, axis=1, keepdims=True)
    norms = np.linalg.norm(weights, axis=1) * float(squares.std())
    varies = weights.std(axis=1) > 1e-3 * np.mean(influence**2, axis=1)
    return bool((weights @ squares > _WHITE_Z * norms)[varies].any())
