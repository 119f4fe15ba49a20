"""What is needed to repeat the study."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from calibrant.report.account import Account

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Origin:
    """The study file's text, if it has one, and the versions that ran it."""

    text: str
    versions: dict[str, str]


def section(account: Account, runs: "pd.DataFrame") -> Origin:
    """The section, which every page has."""
    return Origin(account.about.get("text") or "", account.about.get("versions", {}))
