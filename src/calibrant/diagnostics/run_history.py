"""The run history: the stored runs as arrays, for the diagnostics."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from calibrant.diagnostics.summary import StudySummary
from calibrant.problem.findings import column_for
from calibrant.problem.problem import Problem
from calibrant.series import Array

if TYPE_CHECKING:
    import pandas as pd

# Losses are equivalent within these fractions of the loss, and of its total reduction (heuristic).
_RELATIVE_TOLERANCE, _NEGLIGIBLE = 0.01, 1e-6


class RunHistory:
    """`numbers` and `losses` are of the successful runs that have the last stage's loss, in order.

    The `runs` may be thinned, if each that was the best so far is kept. They may be none.
    """

    def __init__(self, summary: StudySummary, runs: "pd.DataFrame") -> None:
        self._problem, self.runs = summary.problem, runs
        self._own = summary.runs - summary.earlier if summary.earlier else math.inf
        self._comparable = comparable_runs(summary, runs)
        self.numbers: Array = self._comparable.index.to_numpy(dtype=float)
        self.losses: Array = self._comparable["loss"].to_numpy(dtype=float)

    @cached_property
    def units(self) -> Array:
        """Where those runs lie, as fractions of each free parameter's range; one row a run."""
        with np.errstate(all="ignore"):
            return self._problem.to_unit(self.points(self._comparable))

    @cached_property
    def last_stage(self) -> tuple[int, int]:
        """The numbers of its first and last run, apart from other methods' runs before it."""
        own = self.runs.index[self.runs["stage"] == self.runs["stage"].max()]
        return int(max(own.min(), own.max() - max(self._own - 1, 0))), int(own.max())

    @cached_property
    def tolerance(self) -> float:
        """Losses this near the lowest count as equivalent.

        It is a fraction of that loss or, as a loss may have any offset, of how far it has fallen.
        """
        early = self.losses[: max(5, self.losses.size // 10)]
        lowest = float(self.losses.min())
        fall = float(np.median(early)) - lowest
        sure_fall = float(np.quantile(early, 0.25)) - lowest  # wild runs may be half of all
        return max(_RELATIVE_TOLERANCE * min(abs(lowest), fall), _NEGLIGIBLE * sure_fall)

    @cached_property
    def near_optimal(self) -> Array:
        """The distinct `units` of the runs whose loss is within `tolerance` of the lowest."""
        return np.unique(self.units[self.losses <= self.losses.min() + self.tolerance], axis=0)

    def points(self, runs: "pd.DataFrame") -> Array:
        """The free parameters of some runs; one row a run."""
        return points_of(self._problem, runs)


def comparable_runs(summary: StudySummary, runs: "pd.DataFrame") -> "pd.DataFrame":
    """The successful runs whose loss is that of the last stage. Only those have its scores."""
    scores = [f"{term.label}.{term.metric_name}" for term in summary.problem.terms[:1]]
    scored = scores and scores[0] in runs
    last = runs[scores[0]].notna() if scored else runs["stage"] == runs["stage"].max()
    comparable: pd.DataFrame = runs[last & (runs["loss"] < math.inf)]
    return comparable


def points_of(problem: Problem, runs: "pd.DataFrame") -> Array:
    """Each run's point, one a row."""
    return np.column_stack([coordinates_of(problem, runs, name) for name in problem.slices])


def coordinates_of(problem: Problem, runs: "pd.DataFrame", name: str) -> Array:
    """One free parameter in each run: a choice as its index, and an array as a row of elements."""
    if elements := problem.arrays.get(name):
        return np.reshape(
            [elements.of(each) for each in runs[column_for(name)]], (-1, elements.size)
        )
    column, choices = runs[column_for(name)], problem.parameters[name].choices
    if choices:
        index = {choice: i for i, choice in enumerate(choices)}
        return np.array([index.get(value, np.nan) for value in column.tolist()], dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan)
