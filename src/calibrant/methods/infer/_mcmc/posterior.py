"""The log posterior density, evaluated by running the model."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from calibrant.engine.evaluator import Evaluator
from calibrant.problem.problem import Problem
from calibrant.series import Array


class States(NamedTuple):
    """Evaluated points, one a row: normal scores, values, log posterior and run number."""

    z: Array
    points: Array
    log_posterior: Array
    runs: NDArray[np.int64]

    def take(self, rows: slice | NDArray[np.intp] | NDArray[np.bool_]) -> Self:
        """The states in these rows."""
        return type(self)(
            self.z[rows], self.points[rows], self.log_posterior[rows], self.runs[rows]
        )

    @classmethod
    def joined(cls, several: Iterable[Self]) -> Self:
        """The concatenation of several sets of states."""
        return cls._make(map(np.concatenate, zip(*several, strict=True)))


class LogPosterior:
    """The unnormalised log posterior. It tracks the number of the maximum-likelihood run."""

    def __init__(self, problem: Problem, evaluator: Evaluator) -> None:
        self.problem, self.evaluator = problem, evaluator
        self.max_likelihood_run, self._max_log_likelihood = 0, -math.inf

    def at(self, z: Array, points: Array | None = None) -> States:
        """Evaluate at normal scores; -inf where a run fails or is refused.

        `points` may give the same points in the parameters' units, to avoid rounding.
        """
        runs = self.evaluator.map(self.problem.from_normal(z) if points is None else points)
        log_likelihoods = np.array(
            [self.problem.log_likelihood(r.values, r.residuals) for r in runs]
        )
        if log_likelihoods.max() > self._max_log_likelihood:
            self.max_likelihood_run, self._max_log_likelihood = (
                runs[log_likelihoods.argmax()].number,
                log_likelihoods.max(),
            )
        return States(
            z,
            np.array([run.point for run in runs]),
            log_likelihoods - (z**2).sum(axis=1) / 2,
            np.array([run.number for run in runs]),
        )
