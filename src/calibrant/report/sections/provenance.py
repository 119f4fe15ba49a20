"""Provenance: what is needed to reproduce the study."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from calibrant.diagnostics.summary import StudySummary

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class ProvenanceSection:
    """The study file's text, if it has one, and the versions that ran it."""

    text: str
    versions: dict[str, str]


def section(summary: StudySummary, runs: "pd.DataFrame") -> ProvenanceSection:
    """The section, which every page has."""
    return ProvenanceSection(summary.about.get("text") or "", summary.about.get("versions", {}))
