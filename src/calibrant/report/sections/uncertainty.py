"""Standard errors, intervals and correlations."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from calibrant.report.account import Account
from calibrant.report.figures import indices as index_figures
from calibrant.report.figures.style import Plot
from calibrant.report.text import estimate_cells
from calibrant.report.uncertainty import uncertainty_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Precision:
    """Rows of name, value, standard error and interval; and the parameters that were `held`."""

    rows: list[tuple[str, float, str, str]]
    held: list[str]
    correlations: Plot | None


def section(account: Account, runs: "pd.DataFrame") -> Precision | None:
    """The standard errors, intervals and correlations, where there are any."""
    if not (found := uncertainty_of(account)):
        return None
    correlations = index_figures.correlation_map(found)
    return Precision(
        [(name, each.value, *estimate_cells(each)) for name, each in found.estimates.items()],
        [name for name in account.problem.names if name not in found.estimates],
        Plot("Correlations", correlations) if correlations else None,
    )
