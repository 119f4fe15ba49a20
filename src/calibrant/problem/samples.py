"""Weighted draws of the parameters, as a method publishes them and as people read them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from calibrant.numerics.importance_sampling import systematic_resample
from calibrant.problem.elements import Elements
from calibrant.problem.findings import column_for
from calibrant.problem.space import Space, Values
from calibrant.series import Array

MAX_SAMPLES = 20_000  # a method thins to so many, as they are stored and read in one piece

INDEX = ("chain", "draw")
_RUN, _CHAIN = "/run", "/chain"  # stored with the samples, but no columns of theirs


@dataclass(frozen=True, eq=False)
class Samples:
    """Each parameter's `values`, free and derived, and `weights` that add up to 1.

    `runs` has the number of each sample's run, or 0 where it has none. Samples from several
    `chains` stand chain by chain, in order, and the chains are equally long. An array has a column
    for each element, and `arrays` has the names of those.
    """

    values: Mapping[str, Sequence[Any]]
    weights: Array
    runs: Sequence[int]
    chains: int = 0
    arrays: Mapping[str, tuple[Elements, Sequence[str]]] = field(default_factory=dict)

    @classmethod
    def at(
        cls,
        space: Space,
        points: Array,
        weights: ArrayLike | None = None,
        runs: Sequence[int] | None = None,
        chains: int = 0,
    ) -> Self:
        """The samples at these points, one a row. There must be at least one."""
        rows = [space.scalar_values(space.values(point)) for point in points]
        raw = np.ones(len(rows)) if weights is None else np.asarray(weights, dtype=float)
        values = {name: [row[name] for row in rows] for name in _columns(space) if name in rows[0]}
        numbers = [0] * len(rows) if runs is None else [int(run) for run in runs]
        return cls(values, raw / raw.sum(), numbers, chains, _arrays(space, values))

    @classmethod
    def read(cls, space: Space, table: Mapping[str, Sequence[Any]]) -> Self | None:
        """The samples in a published table. A user's method may have put anything in it."""
        size = min(map(len, table.values()), default=0)
        values = {
            name: table[column][:size]
            for name in (_columns(space) if table else ())
            if (column := column_for(name, INDEX)) in table
        }
        try:
            weights = np.array(table.get("weight", [1.0] * size)[:size], dtype=float)
        except (TypeError, ValueError):
            return None
        if not (values and (weights >= 0).all() and 0 < weights.sum() < np.inf):
            return None
        runs, chains = table.get(_RUN, [0] * size), len(set(table.get(_CHAIN, ())))
        return cls(values, weights / weights.sum(), runs, chains, _arrays(space, values))

    def __len__(self) -> int:
        return self.weights.size

    @property
    def table(self) -> dict[str, Sequence[Any]]:
        """What to publish, as `Findings(tables={"samples": ...})`."""
        table = {column_for(name, INDEX): column for name, column in self.values.items()}
        table |= {"weight": self.weights.tolist(), _RUN: self.runs}
        if self.chains:
            table[_CHAIN] = np.repeat(range(self.chains), len(self) // self.chains).tolist()
        return table

    @property
    def effective_size(self) -> float:
        """Kish's (1965) effective sample size of the weights. It ignores autocorrelation."""
        return 1 / float(self.weights @ self.weights)

    def row(self, index: int) -> Values:
        """One sample, with each array as a run stores it."""
        row = {name: column[index] for name, column in self.values.items()}
        for name, (elements, labels) in self.arrays.items():
            row[name] = elements.stored(np.array([row.pop(label) for label in labels], dtype=float))
        return row

    def cells(self, name: str) -> NDArray[Any]:
        """One array's values, with an axis in front for the samples."""
        elements, labels = self.arrays[name]
        return elements.expand(np.column_stack([self.values[label] for label in labels]))

    def points(self, space: Space, held: Array) -> Array:
        """The samples, one a row. Coordinates that they lack, or have as text, are as `held`."""
        points = np.tile(held, (len(self), 1))
        for name in self.values.keys() & space.indices.keys():
            if not space.scalar(name).choices and (column := self.numbers(name)) is not None:
                points[:, space.indices[name]] = column
        return points

    def numbers(self, name: str) -> Array | None:
        """One parameter's values, unless any is text."""
        column = np.asarray(self.values[name])
        return column.astype(float) if column.dtype.kind in "biuf" else None

    def shuffled(self, count: int, rng: Generator) -> NDArray[np.intp]:
        """The rows of `count` equally weighted samples, by systematic resampling, shuffled."""
        order = rng.permutation(len(self))
        return rng.permutation(order[systematic_resample(self.weights[order], count, rng)])


def _columns(space: Space) -> list[str]:
    own = (space.names[space.slices[n]] if n in space.arrays else [n] for n in space.parameters)
    return [name for names in own for name in names]


def _arrays(space: Space, values: Mapping[str, Any]) -> dict[str, tuple[Elements, Sequence[str]]]:
    labels = {name: space.names[space.slices[name]] for name in space.arrays}
    return {n: (space.arrays[n], own) for n, own in labels.items() if values.keys() >= set(own)}


def without_origins(table: Mapping[str, Sequence[Any]]) -> dict[str, Sequence[Any]]:
    """A published table without its internal columns of run and chain numbers."""
    return {name: column for name, column in table.items() if name not in (_RUN, _CHAIN)}


def quantiles(values: Array, weights: Array, probabilities: ArrayLike) -> Array:
    """Weighted quantiles along the first axis, by the inverse of the empirical CDF."""
    probabilities = np.asarray(probabilities, dtype=np.float64)
    found: Array = np.quantile(
        values, probabilities, axis=0, weights=weights, method="inverted_cdf"
    )
    return found
