"""Markov chains whose every state is a run within the tolerance."""

import numpy as np
from numpy.random import Generator

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.infer._abc.generations import Generations, within
from calibrant.methods.infer._abc.kernels import drawn_in, steps
from calibrant.problem.samples import MOST_SAMPLES, Samples
from calibrant.series import Array

_JUMPS = 0.7  # the share of proposals that are drawn afresh, and so can reach another mode
_BURN_IN = 0.1  # short, as the chains start from the pilot's samples


class Chains:
    """They step together, in normal scores, with proposals that the pilot has fixed."""

    def __init__(self, pilot: Generations, tolerance: float, count: int, rng: Generator) -> None:
        self._pool, self.tolerance = pilot.pool, tolerance
        self._jumps = pilot.kernels(pilot.survivors(tolerance))
        self._axes, self._lengths = steps(self._jumps.mean_covariance)
        rows, weights, *_ = pilot.at(tolerance)
        rows = rng.choice(rows, count, replace=rows.size < count, p=weights / weights.sum())
        self._scores = pilot.scores[rows]
        self._states = np.column_stack([self._pool.numbers[rows], self._pool.points[rows]])
        self._history: list[Array] = []
        self.length, self._moves, self._every = 0, 0, 1

    @property
    def moved(self) -> float:
        """The share of the steps that were taken."""
        return self._moves / (self.length * len(self._scores))

    def step(self, evaluator: Evaluator, rng: Generator) -> None:
        """Propose a move for each chain, and take those whose runs come near enough."""
        scores, count = self._scores, len(self._scores)
        if rng.random() < _JUMPS:
            proposed = self._jumps.draw(count, rng)
            old, new = self._jumps.log_ratio(np.vstack([scores, proposed])).reshape(2, -1)
            # The prior and the Hastings term are tried first: to fail them then costs no run.
            tried = np.flatnonzero(rng.exponential(size=count) > new - old)
        else:
            noise = (rng.standard_normal(scores.shape) * self._lengths) @ self._axes.T
            proposed, tried = drawn_in(scores, self._axes, self._lengths) + noise, np.arange(count)
        runs = evaluator.map(self._pool.problem.from_normal(proposed[tried]))
        self._pool.failed += sum(run.status == "failed" for run in runs)
        if done := [(chain, run) for chain, run in zip(tried, runs, strict=True) if run.ok]:
            for hit in within(self._pool.measure([run for _, run in done]), self.tolerance):
                chain, run = done[hit]
                scores[chain], self._states[chain] = proposed[chain], [run.number, *run.point]
                self._moves += 1
        self._note()

    def samples(self) -> Samples:
        """The states after the burn-in, chain by chain."""
        kept = np.array(self._history[int(_BURN_IN * len(self._history)) :])
        states = kept.transpose(1, 0, 2).reshape(-1, kept.shape[2])
        runs = states[:, 0].tolist()
        return Samples.at(self._pool.problem, states[:, 1:], runs=runs, chains=kept.shape[1])

    def _note(self) -> None:
        if self.length % self._every == 0:
            self._history.append(self._states.copy())
        self.length += 1
        if len(self._history) * len(self._scores) > MOST_SAMPLES:
            self._history, self._every = self._history[::2], 2 * self._every
