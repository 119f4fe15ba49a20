"""The points that have been run, and what their replications tell of the model's variance."""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.infer._history_matching.outputs import Outputs
from calibrant.problem.space import Space
from calibrant.series import Array, Rows

_DEGREES = 24  # of freedom, in a local estimate of the variance


@dataclass(frozen=True, eq=False)
class Design:
    """A row a point. `counts` are its successful runs, and `numbers` has the first of them.

    `misses` is their mean less the observations, and `squares` their sum of squares about it.
    """

    points: Array
    counts: Rows
    numbers: Rows
    losses: Array
    misses: Array
    squares: Array

    @classmethod
    def run(cls, evaluator: Evaluator, outputs: Outputs, points: Array, times: int) -> Self:
        """Run each point so many times."""
        size, width = len(points), outputs.places.size
        counts, numbers = np.zeros((2, size), dtype=np.intp)
        losses, misses = np.full(size, np.inf), np.zeros((size, width))
        squares = np.zeros((size, width if times > 1 else 1))
        answers = evaluator.stream(np.repeat(points, times, axis=0))
        for row in range(size):
            if runs := [run for run in itertools.islice(answers, times) if run.ok]:
                own = np.array(
                    [outputs.misses(run.residuals) for run in runs if run.residuals is not None]
                )
                counts[row], numbers[row] = len(runs), runs[0].number
                losses[row], misses[row] = np.mean([run.loss for run in runs]), own.mean(axis=0)
                if times > 1:
                    squares[row] = ((own - misses[row]) ** 2).sum(axis=0)
        return cls(points, counts, numbers, losses, misses, np.broadcast_to(squares, misses.shape))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice | NDArray[Any]) -> Self:
        return type(self)(*(column[rows] for column in self._columns))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(self._columns, other._columns, strict=True)))

    @property
    def _columns(self) -> list[Any]:
        return [getattr(self, field.name) for field in dataclasses.fields(self)]


def features(space: Space, points: Array) -> Array:
    """Coordinates in which to measure distance. Choices have no order, so each gets its own."""
    units = space.to_unit(points)
    return np.column_stack(
        [
            points[:, [i]]
            == np.arange(1 if len(parameter.choices) == 2 else len(parameter.choices))
            if parameter.choices
            else units[:, i]
            for i, parameter in enumerate(space.free)
        ]
    ).astype(float)


class Neighbours:
    """Finds the nearest of some points, with each coordinate scaled by its spread among them."""

    def __init__(self, space: Space, points: Array, count: int) -> None:
        from scipy.spatial import KDTree

        known = features(space, points)
        self._space, self._scale = space, spread_of(known)
        self._tree, self._ranks = KDTree(known / self._scale), range(1, min(count, len(known)) + 1)

    def __call__(self, points: Array) -> Rows:
        rows: Rows = self._tree.query(features(self._space, points) / self._scale, self._ranks)[1]
        return rows


class ModelVariance:
    """The variance between runs at any point, from a design with some replications.

    A few replications often understate it by far. So it is pooled over the nearest points, and
    never taken to be less than is usual in the design.
    """

    def __init__(self, space: Space, design: Design) -> None:
        self._design = design = design[design.counts > 1]
        count = math.ceil(_DEGREES / (design.counts - 1).mean())
        self._nearest = Neighbours(space, design.points, count)
        self._usual = np.median(self._local(design.points), axis=0)

    def __call__(self, points: Array) -> Array:
        variance: Array = np.maximum(self._local(points), self._usual)
        return variance

    def _local(self, points: Array) -> Array:
        nearest, design = self._nearest(points), self._design
        degrees = (design.counts[nearest] - 1).sum(axis=1, keepdims=True)
        pooled: Array = sum(design.squares[rows] for rows in nearest.T) / degrees
        return pooled


def spread_of(table: Array) -> Array:
    """Each column's standard deviation, or 1 where it does not vary."""
    return np.where(np.ptp(table, axis=0) > 0, np.maximum(table.std(axis=0), 1e-150), 1.0)
