"""What is needed to repeat the study."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from calibrant.diagnostics.summary import StudySummary

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Origin:
    """The study file's text, if it has one, and the versions that ran it."""

    text: str
    versions: dict[str, str]


def section(summary: StudySummary, runs: "pd.DataFrame") -> Origin:
    """The section, which every page has."""
    return Origin(summary.about.get("text") or "", summary.about.get("versions", {}))
