"""The Pareto front, from its published table. A user's method may have put anything in it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from calibrant.diagnostics.summary import StudySummary
from calibrant.problem.findings import column_for
from calibrant.problem.loss import Term
from calibrant.series import Array


@dataclass(frozen=True, eq=False)
class Objective:
    """One target's metric at each point of the front, with confidence limits. A gap is NaN."""

    name: str
    metric: str
    better: Literal["lower", "higher", "nearer 0"]
    scores: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class FrontTable:
    """The published `columns`, the targets among them, and the row of the compromise."""

    columns: dict[str, list[Any]]
    size: int
    objectives: list[Objective]
    compromise: int | None

    @property
    def has_intervals(self) -> bool:
        """Whether any point has one."""
        return any(np.isfinite(each.upper - each.lower).any() for each in self.objectives)


def front_of(summary: StudySummary) -> FrontTable | None:
    """The front, if the method has published any point of one."""
    columns = _rectangular(summary.findings.tables.get("front", {}))
    if not (size := len(next(iter(columns.values()), []))):
        return None
    objectives = []
    for name in summary.problem.objective_names:
        scores, lower, upper = (
            _numbers(columns.get(key, [None] * size))
            for key in (name, f"{name}.lower", f"{name}.upper")
        )
        if np.isfinite(scores).any():
            term = next(term for term in summary.problem.terms if term.name == name)
            objectives.append(Objective(name, _metric(term), _better(term), scores, lower, upper))
    return FrontTable(columns, size, objectives, _compromise(summary, columns))


def hypervolumes(summary: StudySummary) -> tuple[Array, Array]:
    """Counts of runs, and the front's hypervolume after each."""
    table = summary.findings.tables.get("hypervolume", {})
    runs, volumes = _rectangular(
        {key: table.get(key, []) for key in ("run", "hypervolume")}
    ).values()
    return _numbers(runs), _numbers(volumes)


def _rectangular(table: Mapping[str, Sequence[Any]]) -> dict[str, list[Any]]:
    size = min(map(len, table.values()), default=0)
    return {name: list(column[:size]) for name, column in table.items()}


def _numbers(column: Sequence[Any]) -> Array:
    return np.array(
        [x if isinstance(x, int | float) and math.isfinite(x) else math.nan for x in column], float
    )


def _metric(term: Term) -> str:
    transform = term.target.comparison.transform
    return f"{term.metric_name} of {transform}" if transform else term.metric_name


def _better(term: Term) -> Literal["lower", "higher", "nearer 0"]:
    below, at, above = map(term.loss, (-1.0, 0.0, 1.0))
    return "higher" if above < at else "nearer 0" if below > at else "lower"


def _compromise(summary: StudySummary, columns: dict[str, list[Any]]) -> int | None:
    """A later stage may have named a best of its own, which is no point of this front."""
    named, problem = summary.findings.best, summary.problem
    keys = [column_for(name, problem.objective_names) for name in problem.names]
    if not (named and named.why and all(key in columns for key in keys)):
        return None
    best = tuple(summary.best_scalars[name] for name in problem.names)
    rows = list(zip(*(columns[key] for key in keys), strict=True))
    return rows.index(best) if best in rows else None
