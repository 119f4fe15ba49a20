"""Standard errors, intervals and correlations."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from calibrant.diagnostics.summary import StudySummary
from calibrant.diagnostics.uncertainty import uncertainty_of
from calibrant.report.figures import indices as index_figures
from calibrant.report.figures.style import Plot
from calibrant.report.text import estimate_cells

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Precision:
    """Rows of name, value, standard error and interval; and the parameters that were `held`."""

    rows: list[tuple[str, float, str, str]]
    held: list[str]
    correlations: Plot | None


def section(summary: StudySummary, runs: "pd.DataFrame") -> Precision | None:
    """The standard errors, intervals and correlations, where there are any."""
    if not (found := uncertainty_of(summary)):
        return None
    correlations = index_figures.correlation_map(found)
    return Precision(
        [(name, each.value, *estimate_cells(each)) for name, each in found.estimates.items()],
        [name for name in summary.problem.names if name not in found.estimates],
        Plot("Correlations", correlations) if correlations else None,
    )
