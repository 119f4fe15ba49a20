"""The indices of a sensitivity design."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from calibrant.diagnostics.sensitivity import Ranking, rankings
from calibrant.diagnostics.summary import StudySummary
from calibrant.report.figures import sensitivity as figures
from calibrant.report.figures.style import Plot
from calibrant.report.text import ranking_rows

if TYPE_CHECKING:
    import pandas as pd

_MAX_RANKINGS = 12


@dataclass(frozen=True)
class SensitivityFigures:
    """The indices of the loss or of one target. The first of the `rows` is the header."""

    ranking: Ranking
    rows: list[tuple[str, ...]]
    bars: Plot
    morris: Plot | None


def section(summary: StudySummary, runs: "pd.DataFrame") -> list[SensitivityFigures]:
    """The loss's indices, then those of the first few targets."""
    return [_drawn(ranking) for ranking in rankings(summary)[:_MAX_RANKINGS]]


def _drawn(ranking: Ranking) -> SensitivityFigures:
    name, morris = f"Sensitivity of {ranking.target}", None
    if ranking.is_morris:
        morris = Plot(f"{name}: sigma against mu*", figures.morris_plot(ranking))
    bars = Plot(name, figures.ranking_bars(ranking))
    return SensitivityFigures(ranking, ranking_rows(ranking), bars, morris)
