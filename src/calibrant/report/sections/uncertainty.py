"""Standard errors, confidence intervals and correlations."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from calibrant.diagnostics.summary import StudySummary
from calibrant.diagnostics.uncertainty import uncertainty_of
from calibrant.report.figures import sensitivity as figures
from calibrant.report.figures.style import Plot
from calibrant.report.text import estimate_cells

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class UncertaintySection:
    """Rows of name, value, standard error and interval; and the parameters that were `fixed`."""

    rows: list[tuple[str, float, str, str]]
    fixed: list[str]
    correlations: Plot | None
    interval_name: str
    is_posterior: bool


def section(summary: StudySummary, runs: "pd.DataFrame") -> UncertaintySection | None:
    """The standard errors, intervals and correlations, where there are any."""
    if not (found := uncertainty_of(summary)):
        return None
    correlations = figures.correlation_matrix(found)
    return UncertaintySection(
        [(name, each.value, *estimate_cells(each)) for name, each in found.estimates.items()],
        [name for name in summary.problem.names if name not in found.estimates],
        Plot("Correlations", correlations) if correlations else None,
        found.interval_name,
        found.stationarity == "posterior",
    )
