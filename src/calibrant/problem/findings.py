"""What a method has to tell, beyond its runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

CONFIDENCE = 0.9  # of every interval and margin


@dataclass(frozen=True)
class Findings:
    """A method's account of its search. It is stored, and shown while the study runs.

    `plan` says in one line what the method chose and why, and `reason` why it ended.
    Each of the `tables` is a mapping from column names to columns of plain values.
    """

    plan: str = ""
    reason: str = ""
    tables: Mapping[str, Mapping[str, Sequence[Any]]] = field(default_factory=dict)
    warnings: Sequence[str] | None = None

    def updated(self, newer: Self) -> "Findings":
        """These findings, with each part that `newer` gives replaced."""
        return Findings(
            newer.plan or self.plan,
            newer.reason or self.reason,
            {**self.tables, **newer.tables},
            self.warnings if newer.warnings is None else newer.warnings,
        )
