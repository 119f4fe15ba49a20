"""Pointwise credible intervals of the outputs, and prediction intervals of new observations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibrant.diagnostics.posterior import tails
from calibrant.diagnostics.residual_statistics import on_error_scale, pairing_of, root_mean_square
from calibrant.diagnostics.summary import StudySummary
from calibrant.errors import OutputError, StudyError
from calibrant.problem.fit import Fit
from calibrant.problem.likelihood import Likelihood
from calibrant.problem.space import Values
from calibrant.series import Array

_MIN_SIMULATIONS = 10  # for a band to be drawn (heuristic)
_MAX_DRAWS, _MAX_DRAWN_VALUES = 2000, 200_000  # from the likelihood, to bound time and memory


@dataclass(frozen=True, eq=False)
class Bands:
    """Rows of lower end, median and upper end, with a column for each pair of the fits.

    `inner` is the credible interval, of `count` simulations, or with none the confidence
    interval. `outer` is the prediction interval,
    and `coverage` the fraction of each fit's observations within it.
    """

    count: int
    inner: Array
    outer: Array | None
    coverage: Sequence[float] = ()


def bands_of(summary: StudySummary, fits: Sequence[Fit]) -> Bands | None:
    """For one term's fit in calibration and then, if given, in validation."""
    term, simulations = fits[0].term, []
    for values, outputs in summary.simulations:
        try:
            parts = [pairing_of(fit).simulated(term.output(outputs)) for fit in fits]
        except (OutputError, StudyError):  # a run may be short of the validation range
            continue
        simulations.append((summary.problem.constants | summary.best | values, parts))
    if len(simulations) < _MIN_SIMULATIONS:
        return None
    levels = np.insert(tails(summary.problem.uncertainty.level), 1, 0.5)
    inner = np.quantile([np.concatenate(parts) for _, parts in simulations], levels, axis=0)
    has_likelihood = summary.sampler and "likelihood" in summary.sampler.traits
    if not has_likelihood or (outer := _prediction_interval(fits, simulations, levels)) is None:
        return Bands(len(simulations), inner, None)
    observed = np.concatenate([pairing_of(fit).observed for fit in fits])
    sides = np.concatenate([pairing_of(fit).sides for fit in fits])  # a limit need only be reached
    is_within = ((outer[0] <= observed) | (sides > 0)) & ((observed <= outer[2]) | (sides < 0))
    covered = np.split(is_within, [fits[0].simulated.size])
    return Bands(len(simulations), inner, outer, [float(c.mean()) for c in covered[: len(fits)]])


def _prediction_interval(
    fits: Sequence[Fit], simulations: list[tuple[Values, list[Array]]], levels: Array
) -> Array | None:
    size = sum(fit.simulated.size for fit in fits)
    times = math.ceil(min(_MAX_DRAWS, _MAX_DRAWN_VALUES / size) / len(simulations))
    rng, rows = np.random.default_rng(0), []
    for values, parts in simulations:
        likelihood = _as_calibrated(fits[0], parts[0])
        for _ in range(times):
            drawn = [
                likelihood.draw(pairing_of(fit), part, values, rng)
                for fit, part in zip(fits, parts, strict=True)
            ]
            if len(known := [each for each in drawn if each is not None]) < len(drawn):
                return None
            rows.append(np.concatenate(known))
    band: Array = np.quantile(rows, levels, axis=0)
    return band


def _as_calibrated(fit: Fit, simulated: Array) -> Likelihood:
    """An inferred sigma is that in calibration, or validation would set its own band."""
    term, pairs = fit.term, pairing_of(fit)
    if not term.likelihood.infers_spread(pairs):
        return term.likelihood
    residuals = on_error_scale(term, pairs.clipped(simulated)) - on_error_scale(
        term, pairs.observed
    )
    return term.likelihood.model_copy(update={"sigma": root_mean_square(residuals)})
