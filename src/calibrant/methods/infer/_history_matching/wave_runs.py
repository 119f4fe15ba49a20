"""A wave's design points and runs, and the model's variance as their replications estimate it."""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.infer._history_matching.outputs import MatchedOutputs
from calibrant.numerics.arrays import column_scales
from calibrant.problem.space import Space
from calibrant.series import Array, Rows

_DEGREES_OF_FREEDOM = 24  # of a local estimate of the variance; heuristic


@dataclass(frozen=True, eq=False)
class WaveRuns:
    """A row a point. `counts` are its successful runs, and `numbers` has the first of them.

    `residuals` is their mean less the observations; `sum_of_squares` is about that mean.
    """

    points: Array
    counts: Rows
    numbers: Rows
    losses: Array
    residuals: Array
    sum_of_squares: Array

    @classmethod
    def run(
        cls, evaluator: Evaluator, outputs: MatchedOutputs, points: Array, replications: int
    ) -> Self:
        """Run each point `replications` times."""
        size, width = len(points), outputs.indices.size
        counts, numbers = np.zeros((2, size), dtype=np.intp)
        losses, residuals = np.full(size, np.inf), np.zeros((size, width))
        sum_of_squares = np.zeros((size, width if replications > 1 else 1))
        answers = evaluator.stream(np.repeat(points, replications, axis=0))
        for row in range(size):
            if runs := [run for run in itertools.islice(answers, replications) if run.ok]:
                own = np.array(
                    [
                        outputs.residuals_of(run.residuals)
                        for run in runs
                        if run.residuals is not None
                    ]
                )
                counts[row], numbers[row] = len(runs), runs[0].number
                losses[row], residuals[row] = np.mean([run.loss for run in runs]), own.mean(axis=0)
                if replications > 1:
                    sum_of_squares[row] = ((own - residuals[row]) ** 2).sum(axis=0)
        return cls(
            points,
            counts,
            numbers,
            losses,
            residuals,
            np.broadcast_to(sum_of_squares, residuals.shape),
        )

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
    """Inputs for emulators and distances: the unit cube, with choices one-hot encoded."""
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


class NearestNeighbours:
    """A k-nearest-neighbour search, with each coordinate standardised."""

    def __init__(self, space: Space, points: Array, count: int) -> None:
        from scipy.spatial import KDTree

        known = features(space, points)
        self._space, self._scale = space, column_scales(known)
        self._tree, self._ranks = KDTree(known / self._scale), range(1, min(count, len(known)) + 1)

    def __call__(self, points: Array) -> Rows:
        rows: Rows = self._tree.query(features(self._space, points) / self._scale, self._ranks)[1]
        return rows


class ModelVariance:
    """The variance between replications at any point: the ensemble variability.

    A few replications often understate it by far. So it is pooled over the nearest points, and
    never taken to be less than its median over the design.
    """

    def __init__(self, space: Space, design: WaveRuns) -> None:
        self._design = design = design[design.counts > 1]
        count = math.ceil(_DEGREES_OF_FREEDOM / (design.counts - 1).mean())
        self._nearest = NearestNeighbours(space, design.points, count)
        self._median = np.median(self._local(design.points), axis=0)

    def __call__(self, points: Array) -> Array:
        variance: Array = np.maximum(self._local(points), self._median)
        return variance

    def _local(self, points: Array) -> Array:
        nearest, design = self._nearest(points), self._design
        degrees = (design.counts[nearest] - 1).sum(axis=1, keepdims=True)
        pooled: Array = sum(design.sum_of_squares[rows] for rows in nearest.T) / degrees
        return pooled
