"""The failed runs: their causes, and where they lie."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from calibrant.diagnostics.summary import StudySummary
from calibrant.report.figures import search as search_figures
from calibrant.report.figures.style import Plot

if TYPE_CHECKING:
    import pandas as pd

_MAX_PARAMETERS = 120


@dataclass(frozen=True)
class FailuresSection:
    """Where runs failed, counted in so many runs if they are `thinned`."""

    rates: Plot | None
    thinned: int


def section(summary: StudySummary, runs: "pd.DataFrame") -> FailuresSection | None:
    """The section, if any run failed."""
    if not summary.failures:
        return None
    rates = None
    if (runs["status"] == "failed").any() and not summary.problem.is_large:
        figure = search_figures.failure_rates(summary, runs, _MAX_PARAMETERS)
        rates = Plot("Where runs failed", figure)
    return FailuresSection(rates, len(runs) if len(runs) < summary.runs else 0)
