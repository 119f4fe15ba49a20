"""A result as the app shows it. Reading one takes seconds for a large study, so it is cached."""

import json
import threading
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.report.figures.style import Figure
from calibrant.study.result import Result, load_result


@cache
def table_names() -> list[str]:
    """The tables that a result may have: its properties that are data frames."""
    getters = {
        name: getattr(member, "fget", None) or getattr(member, "func", None)
        for name, member in vars(Result).items()
    }
    return [
        name
        for name, getter in getters.items()
        if getter and name[0] != "_" and "pd.DataFrame" in str(getter.__annotations__.get("return"))
    ]


@dataclass(frozen=True)
class CachedResult:
    """A result, its verdict, the names of its figures and tables, and its front's points."""

    result: Result
    verdict: list[dict[str, str]]
    figures: list[str]
    tables: list[str]
    front: list[dict[str, Any]]

    def figure(self, name: str) -> Figure:
        """One of the report's figures, as plain data."""
        drawn: Figure = json.loads(self.result.figures[name].to_json())
        return drawn

    def nearest_on_front(self, figure: str, x: float, y: float) -> dict[str, Any] | None:
        """The point that was clicked, if the figure is a plane of the front."""
        names = list(self.front[0]) if self.front else []
        planes = {f"Front: {up} against {across}": (across, up) for across in names for up in names}
        if figure not in planes:
            return None
        scores = np.array([[point[name] for name in planes[figure]] for point in self.front], float)
        spans = np.nanmax(scores, axis=0) - np.nanmin(scores, axis=0)
        gaps = (scores - [x, y]) / np.where(spans > 0, spans, 1)
        return self.front[int(np.nanargmin(np.hypot(*gaps.T)))]


class ResultCache:
    """The latest result of a store."""

    def __init__(self, store: Path) -> None:
        self._store, self._lock = store, threading.Lock()
        self._cached: tuple[object, CachedResult] | None = None

    def read(self, state: object) -> CachedResult:
        """The result; it is read again if the store's `state` is not what it was."""
        with self._lock:
            if self._cached is None or self._cached[0] != state:
                result = load_result(self._store)
                tables = [n for n in table_names() if n == "runs" or getattr(result, n) is not None]
                front = [] if result.front is None else result.front.to_dict("records")
                points = [{str(key): cell for key, cell in row.items()} for row in front]
                self._cached = (
                    state,
                    CachedResult(result, result.verdict, list(result.figures), tables, points),
                )
            return self._cached[1]
