"""Another tool's input file, as the tables of a study file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from calibrant.errors import KeyPath
from calibrant.study.study import Study


def _unchanged(study: Study) -> Study:
    return study


@dataclass(frozen=True)
class Translation:
    """What `calibrant run` runs, and what `calibrant convert` writes.

    `comments` stand above the tables that they name; that of "" opens the file. `notes` are shown
    before the first run. `adjust` adds what a study file cannot say, and must not change the loss.
    `left_out` are files that belong to the study and not to the model, as the input file does.
    `places` says where a key of the tables comes from, for the errors at that key.
    """

    tables: Mapping[str, Any]
    comments: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    adjust: Callable[[Study], Study] = _unchanged
    left_out: Sequence[Path] = ()
    places: Mapping[KeyPath, str] = field(default_factory=dict)
