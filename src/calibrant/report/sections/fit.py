"""The best run's metrics, and its outputs beside the observations."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from calibrant.diagnostics.summary import StudySummary
from calibrant.problem.fit import Fit
from calibrant.problem.loss import Term
from calibrant.report.figures import fit as fit_figures
from calibrant.report.figures.pairs import pairs_of
from calibrant.report.figures.style import Plot

if TYPE_CHECKING:
    import pandas as pd

_MAX_TERMS, _MAX_PAIRS, _MAX_PAIRS_PER_TERM = 24, 12_000, 4_000


@dataclass(frozen=True)
class MetricRow:
    """One term in both ranges."""

    term: Term
    calibration: Fit
    validation: Fit | None


@dataclass(frozen=True)
class TermFigures:
    """The figures of one term, which show `shown` of its `count` pairs."""

    label: str
    shown: int
    count: int
    series: Plot
    residuals: Plot
    one_to_one: Plot


@dataclass(frozen=True)
class FitSection:
    """Every metric; the terms that are drawn, out of `count`; and those with only one pair."""

    metrics: list[MetricRow]
    drawn: list[TermFigures]
    count: int
    single: list[Fit]


def section(summary: StudySummary, runs: "pd.DataFrame") -> FitSection | None:
    """Figures for the terms with observations; of many, for those that add most to the loss."""
    if not (metrics := _metric_rows(summary)):
        return None
    observed = [row for row in metrics if row.calibration.pairing]
    series = [row for row in observed if row.validation or row.calibration.simulated.size > 1]
    chosen = series
    if len(series) > _MAX_TERMS:
        chosen = sorted(series, key=lambda row: -row.term.loss(row.calibration.score))[:_MAX_TERMS]
    drawn = []
    for row in chosen:
        fits = [row.calibration, *([row.validation] if row.validation else [])]
        pairs = pairs_of(fits, min(_MAX_PAIRS_PER_TERM, _MAX_PAIRS // len(chosen)))
        name = row.term.label
        drawn.append(
            TermFigures(
                name,
                pairs.observed.size,
                pairs.count,
                Plot(f"{name}: observed and simulated", fit_figures.observed_and_simulated(pairs)),
                Plot(f"{name}: residuals", fit_figures.residuals(pairs)),
                Plot(f"{name}: one to one", fit_figures.one_to_one(pairs)),
            )
        )
    several = {row.term for row in series}
    single = [row.calibration for row in observed if row.term not in several]
    return FitSection(metrics, drawn, len(series), single)


def _metric_rows(summary: StudySummary) -> list[MetricRow]:
    """Each term's fit in calibration, with that in validation beside it."""
    validation = {fit.term: fit for fit in summary.fits if fit.range == "validate"}
    return [
        MetricRow(fit.term, fit, validation.get(fit.term))
        for fit in summary.fits
        if fit.range == "calibrate"
    ]
