"""A model of a series' errors, from the residuals of a least-squares fit.

The errors' covariance is s² D R D. D is diagonal, from a variance function. R = (1 - w) I + w K is
white noise plus a continuous-time AR(1) process, K = exp(-|t - t'| / tau), which covers short
memory, slow drift, gaps and uneven steps. The inverse of K is tridiagonal, so all is linear in n.

The fit has absorbed part of the errors, and most of their slow part. So models are compared by
restricted likelihood (REML; Patterson and Thompson, 1971). A short series says little of tau and
w, so variances are averaged over their posterior, and its spread sets the degrees of freedom.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calibrant.series import Array, Rows

# Heuristic constants, checked on benchmarks.coverage. The grids' ranges are the priors.
_MIN_TIMESCALE, _MAX_TIMESCALE = 0.5, 0.7  # in median steps, and as a share of the series' span
_LOGITS = (-3.0, 8.0)  # the range of logit(w)
_COARSE, _FINE = (7, 4), (10, 6)  # grid points in log(tau) and logit(w)
_NEGLIGIBLE = 7.0  # log-likelihood below the best, beyond which the fine grid does not reach
_SHRINKAGE = 0.25  # of a log variance, in posterior sds; a vague prior covers too often
_OFFSETS = (0.002, 0.02, 0.1, 0.3, 1.0, 3.0)  # of the power law, in mean magnitudes
_POWERS = (0.5, 1.0)
_GROWTHS = (-3.0, -1.5, -0.75, 0.75, 1.5, 3.0)  # of log(sd), from the first value to the last
_MIN_LAG = 1e-3  # in median steps; that of a repeated measurement
_MAX_FITTED, _BLOCK = 6000, 50  # of a longer series, so many values in evenly spread blocks


class VarianceFunction(NamedTuple):
    """The errors' relative sd: (magnitude + offset)^power exp(growth position)."""

    offset: float = 1.0
    power: float = 0.0
    growth: float = 0.0

    def __call__(self, magnitudes: Array, positions: Array) -> Array:
        """For simulated values of these sizes, at positions from 0 to 1 along the series."""
        sd: Array = (magnitudes + self.offset) ** self.power * np.exp(self.growth * positions)
        return sd


CONSTANT = VarianceFunction()


@dataclass(frozen=True, eq=False)
class ResidualSeries:
    """Residuals in order, and an orthonormal `basis` of what the fit can absorb.

    `lags` are the steps from the value before, and infinite where a new series begins.
    """

    residuals: Array
    basis: Array
    magnitudes: Array
    positions: Array
    lags: Array

    @property
    def degrees(self) -> int:
        """The residuals' degrees of freedom."""
        return int(self.residuals.size - self.basis.shape[1])

    @cached_property
    def thinned(self) -> "ResidualSeries":
        """Blocks of a long series, which keep both its short and its long lags."""
        if (size := self.residuals.size) <= _MAX_FITTED:
            return self
        starts = np.linspace(0, size - _BLOCK, _MAX_FITTED // _BLOCK).astype(int)
        rows = np.unique(starts[:, None] + np.arange(_BLOCK))
        left, values, _ = np.linalg.svd(self.basis[rows], full_matrices=False)
        return ResidualSeries(
            self.residuals[rows],
            left[:, values > 1e-8],
            self.magnitudes[rows],
            self.positions[rows],
            lags_between(self.lags, rows),
        )


def lags_between(lags: Array, rows: Rows) -> Array:
    """The lags among some rows of a series, in rising order."""
    is_new = np.isinf(lags)
    steps = np.diff(np.cumsum(np.where(is_new, 0, lags))[rows], prepend=-np.inf)
    return np.where(np.diff(np.cumsum(is_new)[rows], prepend=-1) != 0, np.inf, steps)


@dataclass(frozen=True, eq=False)
class Correlations:
    """A grid over R: a row for each of the `timescales`, and a column for each of the `shares`.

    Each point has its s², and its log-likelihood less that of independent errors.
    """

    timescales: Array
    shares: Array
    variances: Array
    log_ratios: Array

    @property
    def weights(self) -> Array:
        """The posterior probabilities."""
        weights: Array = np.exp(self.log_ratios - self.log_ratios.max())
        return weights / float(weights.sum())

    @property
    def best(self) -> tuple[float, float]:
        """The most likely tau and w."""
        row, column = np.unravel_index(self.log_ratios.argmax(), self.log_ratios.shape)
        return float(self.timescales[row]), float(self.shares[column])


def log_bayes_factor(log_ratios: Array) -> float:
    """Of equally probable alternatives, against the model that their ratios are to."""
    largest = float(log_ratios.max())
    return largest + math.log(np.mean(np.exp(log_ratios - largest)))


def fit_variance_function(
    series: ResidualSeries, correlation: tuple[float, float] = (1.0, 0.0)
) -> tuple[VarianceFunction, float]:
    """The most likely function under this tau and w; and the log Bayes factor against none."""
    series, mean = series.thinned, float(series.magnitudes.mean())
    laws = itertools.product(_OFFSETS, _POWERS) if np.ptp(series.magnitudes) else ()
    functions = [VarianceFunction(offset * mean, power) for offset, power in laws]
    functions += [VarianceFunction(growth=growth) for growth in _GROWTHS]
    precision, share = _Precision(series.lags, correlation[0]), correlation[1]
    null, *others = (
        _Standardised(series, each).fit(precision, share)[0] for each in (CONSTANT, *functions)
    )
    return functions[int(np.argmax(others))], log_bayes_factor(np.array(others) - null)


def fit_correlations(
    series: ResidualSeries, function: VarianceFunction, coarse: Correlations | None = None
) -> Correlations:
    """A coarse grid over the whole prior; or a fine one, where that has its posterior."""
    series = series.thinned
    steps = series.lags[np.isfinite(series.lags)]
    span = float(steps.sum()) / (series.lags.size - steps.size)
    longest = max(_MAX_TIMESCALE * span, 8 * _MIN_TIMESCALE)
    ranges = [(math.log(_MIN_TIMESCALE), math.log(longest)), _LOGITS]
    axes = [np.linspace(*ends, count) for ends, count in zip(ranges, _COARSE, strict=True)]
    if coarse:
        likely = np.nonzero(coarse.log_ratios > coarse.log_ratios.max() - _NEGLIGIBLE)
        axes = [
            np.linspace(axis[max(at.min() - 1, 0)], axis[min(at.max() + 1, axis.size - 1)], count)
            for axis, at, count in zip(axes, likely, _FINE, strict=True)
        ]
    timescales, shares = np.exp(axes[0]), 1 / (1 + np.exp(-axes[1]))
    data, precisions = (
        _Standardised(series, function),
        [_Precision(series.lags, tau) for tau in timescales],
    )
    fits = np.array([[data.fit(each, share) for share in shares] for each in precisions])
    null = data.fit(precisions[0], 0.0)[0]
    return Correlations(timescales, shares, fits[..., 1], fits[..., 0] - null)


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The errors of a `series`: with this `probability` they have the `correlations`.

    Otherwise they are independent. If they have a `known` s², it is not estimated.
    """

    series: ResidualSeries
    function: VarianceFunction
    correlations: Correlations | None = None
    probability: float = 1.0
    known: float | None = None

    @cached_property
    def sd(self) -> Array:
        """The diagonal of D."""
        return self.function(self.series.magnitudes, self.series.positions)

    @cached_property
    def white_variance(self) -> float:
        """s², were the errors independent."""
        series = self.series.thinned
        data = _Standardised(series, self.function)
        return self.known or data.fit(_Precision(series.lags, 1.0), 0.0)[1]

    @property
    def variance(self) -> float:
        """s²; where it depends on R, its geometric mean."""
        if self.known or not (found := self.correlations):
            return self.white_variance
        logs = np.log(found.variances / self.white_variance)
        return self.white_variance * math.exp(self.probability * np.sum(found.weights * logs))

    def covariance(self, influence: Array) -> tuple[Array, Array]:
        """The covariance of `influence` @ errors, and the degrees of freedom of its diagonal."""
        scaled = (influence * self.sd).T * math.sqrt(self.white_variance)
        degrees = np.full(len(influence), math.inf if self.known else float(self.series.degrees))
        if not (found := self.correlations):
            return scaled.T @ scaled, degrees
        white, rows = np.sum(scaled**2, axis=0), np.flatnonzero(found.weights.sum(axis=1) > 1e-6)
        weights, shares = found.weights / found.weights[rows].sum(), found.shares[:, None]
        ratios = np.ones_like(weights) if self.known else found.variances / self.white_variance
        moments, mean = np.zeros((2, white.size)), np.zeros_like(scaled)
        for row in rows:
            red = _Precision(self.series.lags, found.timescales[row]).solve(scaled)
            gain = np.divide((scaled * red).sum(0), white, np.ones(white.size), where=white > 0)
            logs = np.log(ratios[row, :, None] * (1 - shares + shares * gain))
            moments += [weights[row] @ logs, weights[row] @ logs**2]
            part = weights[row] * ratios[row]
            mean += part @ (1 - shares) * scaled + part @ shares * red
        # Matched to a scaled inverse chi-square, whose logarithm has a variance of about 2 / df.
        spread = self.probability * np.maximum(moments[1] - moments[0] ** 2, 1e-9)
        variances = white * np.exp(self.probability * moments[0] - _SHRINKAGE * np.sqrt(spread))
        return with_variances(scaled.T @ mean, variances), 2 / (spread + 2 / degrees)


def with_variances(covariance: Array, variances: Array) -> Array:
    """The matrix with the same correlations, and this diagonal."""
    own = np.diag(covariance)
    factors = np.sqrt(np.divide(variances, own, out=np.zeros(own.size), where=own > 0))
    scaled: Array = covariance * np.outer(factors, factors)
    return scaled


class _Precision:
    """The tridiagonal inverse Q of K."""

    def __init__(self, lags: Array, timescale: float) -> None:
        scaled = np.maximum(lags[1:], _MIN_LAG) / timescale
        phi, innovation = np.exp(-scaled), -np.expm1(-2 * scaled)
        self.beside, self.diagonal = -phi / innovation, np.append(1.0, 1 / innovation)
        self.diagonal[:-1] += phi**2 / innovation
        self.log_determinant = -float(np.log(innovation).sum())

    def times(self, columns: Array) -> Array:
        """Q @ columns."""
        product: Array = self.diagonal[:, None] * columns
        product[1:] += self.beside[:, None] * columns[:-1]
        product[:-1] += self.beside[:, None] * columns[1:]
        return product

    def solve(self, columns: Array) -> Array:
        """K @ columns."""
        from scipy.linalg.lapack import dptsv

        solved: Array = dptsv(self.diagonal, self.beside, columns)[2]
        return solved


class _Standardised:
    """The basis and the residuals, over D."""

    def __init__(self, series: ResidualSeries, function: VarianceFunction) -> None:
        sd, self._degrees = function(series.magnitudes, series.positions), series.degrees
        self._columns = np.column_stack([series.basis, series.residuals]) / sd[:, None]
        self._log_determinant = 2 * float(np.log(sd).sum())

    def fit(self, precision: _Precision, share: float) -> tuple[float, float]:
        """The restricted log-likelihood, up to a constant, and the s² that maximises it."""
        from scipy.linalg.lapack import dpotrf, dptsv

        solved, log_determinant = self._columns, self._log_determinant
        if share:  # the inverse of R is ((1 - w) Q + w I)⁻¹ Q
            diagonal, beside = (1 - share) * precision.diagonal + share, precision.beside
            pivots, _, solved, _ = dptsv(diagonal, (1 - share) * beside, precision.times(solved))
            log_determinant += float(np.log(pivots).sum()) - precision.log_determinant
        factor, failed = dpotrf(self._columns.T @ solved)
        if failed:
            return -1e300, 1.0
        logs = 2 * np.log(factor.diagonal())  # the last is of the generalised sum of squares
        total = log_determinant + logs[:-1].sum() + self._degrees * logs[-1]
        return -float(total) / 2, math.exp(logs[-1]) / self._degrees
