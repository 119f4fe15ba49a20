"""The indices of a sensitivity design."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from calibrant.diagnostics.sensitivity import Ranking, rankings
from calibrant.diagnostics.summary import StudySummary
from calibrant.report.figures import indices as index_figures
from calibrant.report.figures.style import Plot
from calibrant.report.text import ranking_rows

if TYPE_CHECKING:
    import pandas as pd

_RANKINGS = 12


@dataclass(frozen=True)
class Sensitivity:
    """The indices of the loss or of one target. The first of the `rows` is the header."""

    ranking: Ranking
    rows: list[tuple[str, ...]]
    bars: Plot
    plane: Plot | None


def section(summary: StudySummary, runs: "pd.DataFrame") -> list[Sensitivity]:
    """The loss's indices, then those of the first few targets."""
    return [_drawn(ranking) for ranking in rankings(summary)[:_RANKINGS]]


def _drawn(ranking: Ranking) -> Sensitivity:
    name, plane = f"Sensitivity of {ranking.target}", None
    if ranking.is_morris:
        plane = Plot(f"{name}: sigma against mu*", index_figures.effects_plane(ranking))
    bars = Plot(name, index_figures.ranking_bars(ranking))
    return Sensitivity(ranking, ranking_rows(ranking), bars, plane)
