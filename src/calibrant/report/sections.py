"""What each section of the page shows, cut to a size that a browser draws quickly.

Plotly takes nearly 5 MB of the page's 10. The limits here share out the rest.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from calibrant.problem.fit import Fit
from calibrant.problem.loss import Term
from calibrant.problem.parameter import Parameter, Value
from calibrant.report.account import Account
from calibrant.report.figures import fit as fit_figures
from calibrant.report.figures import indices as index_figures
from calibrant.report.figures import search as search_figures
from calibrant.report.figures.pairs import pairs_of
from calibrant.report.figures.style import Figure
from calibrant.report.sensitivity import Ranking, rankings
from calibrant.report.text import estimate_cells, ranking_rows, show
from calibrant.report.uncertainty import uncertainty_of

if TYPE_CHECKING:
    import pandas as pd

_TERMS, _PAIRS, _PAIRS_A_TERM = 24, 12_000, 4_000
_PANELS, _DOTS, _DOTS_A_PANEL = 120, 20_000, 1_500
_RUNS = 3_000
_RANKINGS = 12


@dataclass(frozen=True)
class ParameterRow:
    """A parameter's best value. `share` is its place between the bounds, where it has any."""

    name: str
    value: Value | None
    note: str
    bounds: tuple[float, float] | None
    share: float | None


@dataclass(frozen=True)
class MetricRow:
    """One term in both ranges."""

    term: Term
    calibration: Fit
    validation: Fit | None


@dataclass(frozen=True)
class Comparison:
    """The figures of one term, which show `shown` of its `count` pairs."""

    label: str
    shown: int
    count: int
    series: Figure
    residuals: Figure
    one_to_one: Figure


@dataclass(frozen=True)
class Comparisons:
    """The terms that are drawn, out of `count`, and those that have only one pair."""

    drawn: list[Comparison]
    count: int
    single: list[Fit]


@dataclass(frozen=True)
class Search:
    """The figures of the runs, how many runs each shows at most, and if an axis is cut."""

    history: Figure
    panels: list[Figure]
    history_runs: int
    panel_runs: int
    clipped: bool


@dataclass(frozen=True)
class Precision:
    """Rows of name, value, standard error and interval; and the parameters that were `held`."""

    rows: list[tuple[str, float, str, str]]
    held: list[str]
    correlations: Figure | None


@dataclass(frozen=True)
class Sensitivity:
    """The indices of the loss or of one target. The first of the `rows` is the header."""

    ranking: Ranking
    rows: list[tuple[str, ...]]
    bars: Figure
    plane: Figure | None


def parameter_rows(account: Account) -> list[ParameterRow]:
    """The free parameters, then the derived ones, then the constants."""
    problem, shares = account.problem, {}
    if account.best:
        point = problem.point(account.best)
        with np.errstate(all="ignore"):
            unit = np.nan_to_num(problem.to_unit(point)).clip(0, 1)
        shares = dict(zip(problem.names, unit.tolist(), strict=True))
    rows = []
    for name, parameter in sorted(
        problem.parameters.items(), key=lambda item: (not item[1].free, item[1].value is not None)
    ):
        value = account.best.get(name, parameter.value)
        bounds = parameter.bounds if parameter.free and not parameter.choices else None
        rows.append(ParameterRow(name, value, _note(parameter, value), bounds, shares.get(name)))
    return rows


def precision(account: Account) -> Precision | None:
    """The standard errors, intervals and correlations, where there are any."""
    if not (found := uncertainty_of(account)):
        return None
    return Precision(
        [(name, each.value, *estimate_cells(each)) for name, each in found.estimates.items()],
        [name for name in account.problem.names if name not in found.estimates],
        index_figures.correlation_map(found),
    )


def sensitivities(account: Account) -> list[Sensitivity]:
    """The loss's indices, then those of the first few targets."""
    return [
        Sensitivity(
            ranking,
            ranking_rows(ranking),
            index_figures.ranking_bars(ranking),
            index_figures.effects_plane(ranking) if ranking.is_morris else None,
        )
        for ranking in rankings(account)[:_RANKINGS]
    ]


def metric_rows(account: Account) -> list[MetricRow]:
    """Each term's fit in calibration, with that in validation beside it."""
    held_back = {fit.term: fit for fit in account.fits if fit.range == "validate"}
    return [
        MetricRow(fit.term, fit, held_back.get(fit.term))
        for fit in account.fits
        if fit.range == "calibrate"
    ]


def comparisons(account: Account) -> Comparisons:
    """Figures for the terms with observations; of many, for those that add most to the loss."""
    observed = [row for row in metric_rows(account) if row.calibration.pairing]
    series = [row for row in observed if row.validation or row.calibration.simulated.size > 1]
    chosen = series
    if len(series) > _TERMS:
        chosen = sorted(series, key=lambda row: -row.term.loss(row.calibration.score))[:_TERMS]
    drawn = []
    for row in chosen:
        fits = [row.calibration, *([row.validation] if row.validation else [])]
        pairs = pairs_of(fits, min(_PAIRS_A_TERM, _PAIRS // len(chosen)))
        drawn.append(
            Comparison(
                row.term.label,
                pairs.observed.size,
                pairs.count,
                fit_figures.observed_and_simulated(pairs),
                fit_figures.residuals(pairs),
                fit_figures.one_to_one(pairs),
            )
        )
    several = {row.term for row in series}
    single = [row.calibration for row in observed if row.term not in several]
    return Comparisons(drawn, len(series), single)


def search(account: Account, runs: "pd.DataFrame") -> Search | None:
    """The figures of the loss, if any run has one."""
    if not math.isfinite(account.loss) or runs.empty:
        return None
    names = account.problem.names[:_PANELS]
    most = min(_DOTS_A_PANEL, _DOTS // len(names))
    ours = search_figures.comparable_runs(account, runs)
    history = search_figures.loss_over_runs(account, runs, _RUNS)
    panels = [search_figures.loss_against_parameter(account, ours, name, most) for name in names]
    clipped = any("range" in figure["layout"]["yaxis"] for figure in (history, *panels))
    return Search(history, panels, min(len(runs), _RUNS), min(len(runs), most), clipped)


def failure_map(account: Account, runs: "pd.DataFrame") -> Figure | None:
    """Where runs failed, if any did."""
    if not (runs["status"] == "failed").any():
        return None
    return search_figures.failures_in_ranges(account, runs, _PANELS)


def _note(parameter: Parameter, value: Value | None) -> str:
    notes = []
    if parameter.expression:
        notes.append(f"= {parameter.expression}")
    elif parameter.choices:
        notes.append("one of " + ", ".join(map(show, parameter.choices)))
    elif not parameter.free:
        notes.append("constant")
    elif parameter.discrete:
        notes.append("whole numbers")
    if parameter.scale == "log":
        notes.append("log scale")
    if parameter.prior:
        notes.append(f"{parameter.prior.name} prior")
    if value is not None and (parameter.factor, parameter.offset) != (1, 0):
        notes.append(f"the model gets {show(parameter.for_model(value))}")
    return "; ".join(notes)
