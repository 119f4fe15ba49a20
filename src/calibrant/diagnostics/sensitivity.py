"""Parameters ranked by their Morris or Sobol indices."""

from dataclasses import dataclass
from typing import Any

from calibrant.diagnostics.summary import StudySummary


@dataclass(frozen=True)
class Ranking:
    """The indices of the loss, or of one target: a record a parameter, the strongest first."""

    target: str
    records: list[dict[str, Any]]

    @property
    def is_morris(self) -> bool:
        """Whether these are elementary effects, rather than Sobol indices."""
        return "mu_star" in self.records[0]


def rankings(summary: StudySummary) -> list[Ranking]:
    """The loss's ranking, then each target's."""
    by_target: dict[str, list[dict[str, Any]]] = {}
    for record in summary.records("sensitivity"):
        by_target.setdefault(record["target"], []).append(record)
    return [
        Ranking(
            target,
            sorted(records, key=lambda r: -r["mu_star" if "mu_star" in r else "total_order"]),
        )
        for target, records in by_target.items()
    ]
