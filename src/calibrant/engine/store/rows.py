"""The store's rows as plain data."""

import json
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from calibrant.engine.store.values import decode
from calibrant.problem.findings import Findings
from calibrant.problem.space import Values

IMPORTED = 0
"""The `stage` of a search that holds imported runs."""


class RunRow(NamedTuple):
    """A row of `runs`."""

    id: int
    search: int
    position: int | None
    number: int
    key: int | None
    status: str
    loss: float | None
    seed: int
    seconds: float
    asked: str
    written: str | None
    scores: str | None
    cause: str | None
    detail: str | None
    layout: int | None
    outputs: bytes | None
    arrays: bytes | None = None

    @property
    def values(self) -> Values:
        """The free values as the model got them."""
        values: Values = decode(self.asked, self.arrays)
        return values | json.loads(self.written) if self.written else values

    @property
    def rank(self) -> tuple[float, int]:
        """Sorts the best first; the earlier of two equal runs leads."""
        return math.inf if self.status != "ok" or self.loss is None else self.loss, self.number


@dataclass(frozen=True)
class StudyRow:
    """A row of `studies`."""

    id: int
    created: str
    seed: int
    fingerprint: dict[str, str]
    about: dict[str, Any]


@dataclass(frozen=True)
class SearchRow:
    """A row of `searches`."""

    id: int
    study: int
    stage: int
    method: str
    seed: int
    options: dict[str, Any]
    scope: str
    region: int
    scoring: int
    legs: list[list[int]]
    stopped: str
    findings: Findings
    warm_start: dict[str, Any] | None = None
