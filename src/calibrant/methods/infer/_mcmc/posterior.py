"""The posterior density, by way of runs."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from calibrant.engine.evaluator import Evaluator
from calibrant.problem.problem import Problem
from calibrant.series import Array


class States(NamedTuple):
    """Places, one a row, with their points, log densities (`log_posterior`) and runs' numbers."""

    z: Array
    points: Array
    log_posterior: Array
    runs: NDArray[np.int64]

    def take(self, rows: slice | NDArray[np.intp] | NDArray[np.bool_]) -> Self:
        """Some of them."""
        return type(self)(
            self.z[rows], self.points[rows], self.log_posterior[rows], self.runs[rows]
        )

    @classmethod
    def joined(cls, several: Iterable[Self]) -> Self:
        """All of them, one after another."""
        return cls._make(map(np.concatenate, zip(*several, strict=True)))


class LogPosterior:
    """Runs places, and remembers the number of the `likeliest` run."""

    def __init__(self, problem: Problem, evaluator: Evaluator) -> None:
        self.problem, self.evaluator = problem, evaluator
        self.likeliest, self._most = 0, -math.inf

    def at(self, z: Array, points: Array | None = None) -> States:
        """A failed or refused point has no density. `points` may give the places to the bit."""
        runs = self.evaluator.map(self.problem.from_normal(z) if points is None else points)
        likelihoods = np.array([self.problem.log_likelihood(r.values, r.residuals) for r in runs])
        if likelihoods.max() > self._most:
            self.likeliest, self._most = runs[likelihoods.argmax()].number, likelihoods.max()
        return States(
            z,
            np.array([run.point for run in runs]),
            likelihoods - (z**2).sum(axis=1) / 2,
            np.array([run.number for run in runs]),
        )
