"""Generations of runs that close in on the observations, all of which stay in use."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.infer._abc.distance import typical_size
from calibrant.methods.infer._abc.kernels import Kernels
from calibrant.methods.infer._abc.modes import Rows, modes_of
from calibrant.methods.infer._abc.pool import Pool
from calibrant.problem.samples import MOST_SAMPLES
from calibrant.series import Array

_GENERATIONS = 25
_SURVIVING = 0.25  # the effective size of a population, as a share of a generation's runs
_SURVIVING_IN_ALL = 0.04  # or of all the runs, so that late generations cover the result
_FEWEST_SURVIVORS, _MOST_SURVIVORS = 60, 500  # fewer do not show that there are separate modes
_FOLLOWED = 3  # times the survivors: the nearest runs, among which a mode is not yet given up
_FAIR_SHARE = 0.7  # of an equal part of a generation, which is the least that a mode gets
_FEWEST_FREE = 1000  # refused and repeated points that a generation may always draw


class Population(NamedTuple):
    """The rows of the pool that lie within a `tolerance`, and their weights.

    They may have been thinned from the number `accepted`.
    """

    rows: Rows
    weights: Array
    tolerance: float
    accepted: int

    @property
    def effective_size(self) -> float:
        """How many equal weights would tell as much."""
        return float(self.weights.sum() ** 2 / (self.weights**2).sum()) if self.rows.size else 0.0


def within(distances: Array, tolerance: float) -> Rows:
    """The rows at no more than this distance, give or take the last digits."""
    return np.flatnonzero(distances <= tolerance + 1e-12 * abs(tolerance))


def thinned(rows: Rows, most: int = MOST_SAMPLES) -> Rows:
    """At most so many of the rows, evenly spread."""
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]


def truncated(log_weights: Array) -> Array:
    """Weights, none above the mean times the root of their number; Ionides (2008)."""
    weights = np.exp(np.maximum(log_weights - log_weights.max(initial=-np.inf), -200))
    return np.asarray(np.minimum(weights, weights.sum() / math.sqrt(max(1, weights.size))))


class Generations:
    """Adaptive multiple importance sampling; Cornuet et al. (2012).

    Every run is weighted as a draw from the mixture of all the generations' proposals. So none
    is thrown away, and a generation counts however early it was cut short.
    """

    def __init__(
        self, pool: Pool, evaluator: Evaluator, rng: Generator, epsilon: float | None
    ) -> None:
        self.pool, self._evaluator, self._rng, self._epsilon = pool, evaluator, rng, epsilon
        self.spent = 0
        self.from_prior = 0  # the rows that were drawn from it, which are the first
        self.latest = 0  # the first row of the last generation
        self._proposals: list[Kernels | None] = []
        self._draws: list[int] = []
        self._scores = [np.empty((0, pool.problem.dimension))]

    @property
    def size(self) -> int:
        """The runs of a generation, under today's budget."""
        budget = self.spent + self._evaluator.remaining
        return max(30 + 10 * self.pool.problem.dimension, budget // _GENERATIONS)

    @property
    def scores(self) -> Array:
        """The pool's points, in the normal scores in which they were drawn."""
        self._scores = [np.vstack(self._scores)]
        return self._scores[0]

    def begin(self, starts: Array | None = None) -> None:
        """The first generation: from the priors, or else at these normal scores."""
        rng, size = self._rng, 2 * self.size
        if starts is None:
            self._run(None, size, self._from_prior)
        else:
            density = Kernels.around(starts, np.ones(len(starts)), np.full(len(starts), -1), rng)
            size = size if self.pool.problem.stochastic else min(size, len(starts))
            self._run(density, size, lambda n: np.resize(starts, (n, starts.shape[1])))
        self.pool.rescale()

    def advance(self) -> None:
        """Another generation, around the best of all the runs so far."""
        if len(np.unique(self.scores[:100], axis=0)) < 4:  # too few to give a kernel its shape
            self._run(None, self.size, self._from_prior)
            self.pool.rescale()
            return
        kernels = self._for_every_mode(self.survivors())
        self._run(kernels, self.size, lambda count: kernels.draw(count, self._rng))
        if self._epsilon is None and len(self.pool) - self.latest >= 10:
            self.pool.rescale(typical_size, self.latest)  # Prangle (2017)

    def survivors(self, tolerance: float | None = None) -> Population:
        """Enough runs to shape the next generation; all within the tolerance, if that is more."""
        tolerance = self._epsilon if tolerance is None else tolerance
        fewest = min(_FEWEST_SURVIVORS, self.size / 2)
        wanted = max(_SURVIVING * self.size, _SURVIVING_IN_ALL * self.spent, fewest)
        population = self.best(min(wanted, _MOST_SURVIVORS, len(self.pool) / 2))
        if tolerance is not None and tolerance > population.tolerance:
            return self.at(tolerance, 4 * _MOST_SURVIVORS)
        return population

    def kernels(self, population: Population) -> Kernels:
        """A proposal around a population."""
        kept = thinned(np.arange(population.rows.size), 2 * _MOST_SURVIVORS)
        rows = population.rows[kept]
        return Kernels.around(self.scores[rows], population.weights[kept], rows, self._rng)

    def at(self, tolerance: float, most: int = MOST_SAMPLES) -> Population:
        """The runs within a tolerance."""
        accepted = within(self.pool.distances, tolerance)
        rows = thinned(accepted, most)
        return Population(rows, truncated(self.log_weights(rows)), tolerance, accepted.size)

    def best(self, effective_size: float) -> Population:
        """At the least tolerance that gives this effective size, or else 3 times as many runs."""
        distances = self.pool.distances
        rows = np.argsort(distances, kind="stable")[: max(4, math.ceil(3 * effective_size))]
        rows = rows[:MOST_SAMPLES]
        logs = self.log_weights(rows)
        sizes = np.exp(2 * np.logaddexp.accumulate(logs) - np.logaddexp.accumulate(2 * logs))
        enough = np.flatnonzero(sizes >= max(4, effective_size) - 1e-6)
        count = int(enough[0]) + 1 if enough.size else len(rows)
        tolerance = float(distances[rows[count - 1]])
        if within(distances, tolerance).size > count:  # ties, as between counts
            return self.at(tolerance)
        return Population(rows[:count], truncated(logs[:count]), tolerance, count)

    def log_weights(self, rows: Rows) -> Array:
        """The prior over the mixture of the proposals."""
        scores, total = self.scores[rows], np.full(len(rows), -np.inf)
        for kernels, draws in zip(self._proposals, self._draws, strict=True):
            if draws:
                ratio = kernels.log_ratio(scores, rows) if kernels else 0.0
                total = np.logaddexp(total, math.log(draws) + ratio)
        return -total

    def _for_every_mode(self, survivors: Population) -> Kernels:
        """A proposal that also serves modes with few survivors, which chance would soon lose."""
        order = np.argsort(self.pool.distances, kind="stable")
        near = thinned(order[: _FOLLOWED * survivors.accepted], 2 * _FOLLOWED * _MOST_SURVIVORS)
        modes = [near[mode] for mode in modes_of(self.scores[near])]
        if len(modes) == 1:
            return self.kernels(survivors)
        counts = [within(self.pool.distances[mode], survivors.tolerance).size for mode in modes]
        fewest = 2 * self.pool.problem.dimension + 6
        modes = [mode[: max(count, fewest)] for mode, count in zip(modes, counts, strict=True)]
        rows, ends = np.concatenate(modes), np.cumsum([mode.size for mode in modes])
        places = np.split(np.arange(rows.size), ends[:-1])
        weights = truncated(self.log_weights(rows))
        shares = np.array([weights[own[:n]].sum() for own, n in zip(places, counts, strict=True)])
        shares = np.maximum(shares / shares.sum(), _FAIR_SHARE / len(modes))
        for own, share in zip(places, shares, strict=True):
            weights[own] *= share / weights[own].sum()
        return Kernels.around(self.scores[rows], weights, rows, self._rng, places)

    def _from_prior(self, count: int) -> Array:
        from scipy.special import ndtri

        shape = count, self.pool.problem.dimension
        slices = self._rng.permuted(np.indices(shape)[0], axis=0)
        return np.asarray(ndtri(np.clip((slices + self._rng.random(shape)) / count, 1e-16, 1)))

    def _run(self, proposal: Kernels | None, size: int, draw: Callable[[int], Array]) -> None:
        """Make `size` runs. They are taken in the order of asking, so speed gains them nothing."""
        evaluator, pool = self._evaluator, self.pool
        asked: deque[Array] = deque()

        def points() -> Iterator[Array]:
            goal = self.spent + size
            for _ in range(max(4, _FEWEST_FREE // size)):
                scores = draw(size)
                for score, point in zip(scores, pool.problem.from_normal(scores), strict=True):
                    asked.append(score)
                    before = evaluator.remaining
                    yield point
                    self.spent += evaluator.remaining != before
                    if self.spent == goal:
                        return

        self.latest = len(pool)
        self._proposals.append(proposal)
        self._draws.append(0)
        for run in evaluator.stream(points()):
            score = asked.popleft()
            self._draws[-1] += 1
            pool.add(run)
            if run.ok:
                self._scores.append(score)
                self.from_prior += not any(self._proposals)
