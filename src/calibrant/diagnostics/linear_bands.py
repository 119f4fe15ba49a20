"""Confidence bands by the delta method, and the prediction bands that add the observations' error.

The two widths add in quadrature, each side on its own. For normal errors that is the textbook's
prediction interval, and for others the method of variance estimates recovery (MOVER).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from calibrant.diagnostic import collecting
from calibrant.diagnostics.bands import Bands
from calibrant.diagnostics.predictions import output_terms, predictions_table
from calibrant.diagnostics.residual_statistics import pairing_of
from calibrant.diagnostics.summary import StudySummary
from calibrant.diagnostics.uncertainty import Uncertainty, uncertainty_of
from calibrant.errors import OutputError, StudyError
from calibrant.methods.optimise._covariance.working import count_variance
from calibrant.numerics.error_model import VarianceFunction
from calibrant.problem import likelihood as families
from calibrant.problem.fit import Fit
from calibrant.problem.pairing.keys import axis_of, kind, positions
from calibrant.problem.run import Outputs
from calibrant.series import DATE, Array, Key

if TYPE_CHECKING:
    import pandas as pd

_INVERSES: dict[str, Callable[[Array], Any]] = {
    "log": np.exp,
    "log1p": np.expm1,
    "log10": lambda x: 10**x,
    "sqrt": lambda x: np.maximum(x, 0) ** 2,
}


def half_widths(found: Uncertainty, gradients: Array) -> Array:
    """Of the confidence band, from a row of derivatives for each parameter of its covariance."""
    from scipy.special import stdtrit

    names, covariance = found.covariance()
    degrees = min((found.estimates[name].degrees for name in names), default=math.inf)
    variances = np.maximum(np.sum(gradients * (covariance @ gradients), axis=0), 0)
    widths: Array = stdtrit(degrees, (1 + found.level) / 2) * np.sqrt(variances)
    return widths


@collecting(muted=True)  # the best run's pairing has raised its warnings
def fit_bands(summary: StudySummary, fits: Sequence[Fit]) -> Bands | None:
    """For one term's pairs in calibration and validation, from the stored finite differences."""
    found, term = uncertainty_of(summary), fits[0].term
    if not (found and found.has_covariance and summary.stencil):
        return None
    base, moved = summary.stencil
    try:
        rows = [
            np.concatenate([pairing_of(fit).simulated(term.output(each)) for fit in fits])
            for each in (base, *(outputs for _, outputs in moved))
        ]
    except (OutputError, StudyError):  # a run may be short of the validation range
        return None
    half = half_widths(found, (np.array(rows[1:]) - rows[0]) / [[step] for step, _ in moved])
    centre = np.concatenate([fit.simulated for fit in fits])
    inner, pairs = np.array([centre - half, centre, centre + half]), list(map(pairing_of, fits))
    keys = tuple(np.concatenate(each) for each in zip(*(p.keys for p in pairs), strict=True))
    axis = axis_of(keys)
    places = _places(fits[0], None if axis is None else keys[axis], centre.size)
    outer = _with_errors(summary, fits[0], inner, np.concatenate([p.sigma for p in pairs]), places)
    if outer is None:
        return Bands(0, inner, None)
    observed, sides = (
        np.concatenate([getattr(p, k) for p in pairs]) for k in ("observed", "sides")
    )
    is_within = ((outer[0] <= observed) | (sides > 0)) & ((observed <= outer[2]) | (sides < 0))
    covered = np.split(is_within, [fits[0].simulated.size])
    return Bands(0, inner, outer, [float(each.mean()) for each in covered[: len(fits)]])


def bands_by_output(
    summary: StudySummary, runs: Sequence[Outputs], steps: Array | None, *, is_moved: bool
) -> "pd.DataFrame":
    """The table of `Result.bands`: from samples' runs, or from the best and one for each step.

    If the outputs are `is_moved` to other times or places, only their own keys can say which.
    """
    import pandas as pd

    table, found = predictions_table(summary.problem, runs, is_moved), uncertainty_of(summary)
    values, tail = table.to_numpy(), (1 - summary.problem.uncertainty.level) / 2
    if found and steps is not None:
        half = half_widths(found, (values[1:-1] - values[-1]) / steps[:, None])
        inner = np.array([values[0] - half, values[0], values[0] + half])
    else:
        inner = table.quantile([tail, 0.5, 1 - tail]).to_numpy()
    outer, labels = np.full(inner.shape, np.nan), table.columns.get_level_values("output")
    fits = {fit.term: fit for fit in summary.fits if fit.range == "calibrate" and fit.pairing}
    for label, (series, term) in output_terms(summary.problem, runs[0]).items():
        if term in fits and not term.target.comparison.aggregate:
            own = np.flatnonzero(labels == label)
            is_placed = len(series.keys) == 1 or not (series.keys or is_moved)
            key = _as_key(table.columns.get_level_values("key")[own]) if is_placed else None
            outer[:, own] = _in_output_units(summary, fits[term], inner[:, own], key)
    columns = {"value": inner[1], "lower": inner[0], "upper": inner[2]}
    columns |= {"prediction_lower": outer[0], "prediction_upper": outer[2]}
    return pd.DataFrame(columns, index=table.columns)


def _as_key(labels: Any) -> Key | None:
    import pandas as pd

    key = pd.Index(labels.tolist()).to_numpy()
    return key.astype(DATE if key.dtype.kind == "M" else float) if key.dtype.kind in "Mfi" else None


def _in_output_units(summary: StudySummary, fit: Fit, inner: Array, key: Key | None) -> Array:
    pairs, comparison = pairing_of(fit), fit.term.target.comparison
    key = key if key is not None and [*map(kind, pairs.keys)] == [kind(key)] else None
    sigma = np.full(inner.shape[1], np.nan if np.ptp(pairs.sigma) else pairs.sigma[0])
    if key is not None:
        order = pairs.sequence[0]
        sigma = np.interp(positions(key), positions(pairs.keys[0])[order], pairs.sigma[order])
    with np.errstate(all="ignore"):
        if comparison.transform:
            inner = getattr(np, comparison.transform)(inner + comparison.offset)
            inner[0] = np.where(np.isfinite(inner[0]), inner[0], 2 * inner[1] - inner[2])
        outer = _with_errors(summary, fit, inner, sigma, _places(fit, key, sigma.size))
        if outer is None:
            return np.full(inner.shape, np.nan)
        inverse = _INVERSES.get(comparison.transform or "")
        return inverse(outer) - comparison.offset if inverse else outer


def _places(fit: Fit, key: Key | None, size: int) -> Array:
    """From 0 to 1 along the calibration range, as a variance function takes them; or NaN."""
    keys = pairing_of(fit).keys
    if key is None or (axis := axis_of(keys)) is None:
        return np.full(size, np.nan)
    along = positions(keys[axis])
    return np.interp(positions(key), [along.min(), along.max()], [0, 1])


def _with_errors(
    summary: StudySummary, fit: Fit, inner: Array, sigma: Array, places: Array
) -> Array | None:
    """The prediction band around a confidence band; None where the errors have no model."""
    found, centre = uncertainty_of(summary), inner[1]
    rows = [row for row in found.errors if row["term"] == fit.term.label] if found else []
    is_sampled = summary.kind == "sampler" and "likelihood" in summary.last.traits
    if not (is_sampled or fit.term.by_likelihood or rows):
        return None
    model: dict[str, Any] = rows[0] if rows else {"variance": 1.0, "degrees": None}
    factor = np.full(centre.size, math.sqrt(model["variance"]))
    if rows:
        function = VarianceFunction(model["offset"], model["power"], model["growth"])
        # Where the place is unknown, that at which the variance has its mean.
        growth = 2 * function.growth
        typical = math.log(math.expm1(growth) / growth) / growth if growth else 0.0
        factor *= function(np.abs(centre), np.where(np.isnan(places), typical, places))
    values = summary.problem.constants | summary.best
    if posterior := summary.final_posterior:
        medians = {e.name: e.interval[1] for e in posterior.marginals if not e.labels}
        values |= {name: medians[name] for name in fit.term.likelihood.names & medians.keys()}
    likelihood = fit.term.likelihood if is_sampled or fit.term.by_likelihood else None
    tail = (1 - summary.problem.uncertainty.level) / 2
    tails = np.array([[tail], [1 - tail]])
    ends = _quantiles(fit, likelihood, values, centre, sigma, factor, model["degrees"], tails)
    if ends is None:
        return None
    widths = np.hypot(ends - centre, inner[::2] - centre)
    is_positive = likelihood and (
        likelihood.name == "lognormal" or not hasattr(likelihood, "sigma")
    )
    lower = np.maximum(centre - widths[0], 0.0 if is_positive else -np.inf)
    return np.array([lower, centre, centre + widths[1]])


def _quantiles(
    fit: Fit,
    likelihood: families.Likelihood | None,
    values: Mapping[str, Any],
    centre: Array,
    sigma: Array,
    factor: Array,
    degrees: float | None,
    tails: Array,
) -> Any:
    """Of a new observation, whose scale is `factor` times the likelihood's, or times `sigma`."""
    from scipy import stats

    student = stats.t.ppf(tails, degrees or math.inf)
    if likelihood is None:
        return centre + student * factor * sigma
    mean = np.maximum(centre, 1e-100)
    if (variance := count_variance(fit.term, mean, dict(values))) is not None:
        ratio = variance * factor**2 / mean
        if isinstance(likelihood, families.Exponential):
            return stats.gamma.ppf(tails, mean / ratio, scale=ratio)
        excess = np.maximum(ratio - 1, 1e-6)  # a Poisson is the limit
        return stats.nbinom.ppf(tails, mean / excess, 1 / (1 + excess))
    if not isinstance(likelihood, families.Normal):
        return None
    pairs, arguments = pairing_of(fit), likelihood.arguments_at(values)
    if likelihood.infers_spread(pairs):
        scale = likelihood.spread(pairs, fit.simulated) * factor
    else:
        stated = pairs.has_sigma if arguments["sigma"] is None else arguments["sigma"]
        scale = (stated * sigma + (arguments["relative"] or 0) * np.abs(centre)) * factor
    if isinstance(likelihood, families.Lognormal):
        return centre * np.exp(student * scale)
    if isinstance(likelihood, families.StudentT):
        return centre + stats.t.ppf(tails, arguments["df"]) * scale
    is_laplace = isinstance(likelihood, families.Laplace)
    return centre + (stats.laplace.ppf(tails) if is_laplace else student) * scale
