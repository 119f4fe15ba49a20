"""A history match in progress: choose a wave's points, then learn from their runs."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._history_matching.design import (
    Design,
    ModelVariance,
    Neighbours,
    features,
)
from calibrant.methods.infer._history_matching.outputs import Outputs, implausibility
from calibrant.methods.infer._history_matching.region import NEGLIGIBLE, Region, Score
from calibrant.problem.problem import Problem
from calibrant.problem.samples import Samples
from calibrant.problem.space import Space
from calibrant.series import Array

MOST_TRAINING = 300  # points; the cost of a prediction grows with their square
_MOST_POINTS, _MOST_HELD = 5000, 4_000_000  # points and their values, in memory
_BY_CHANCE, _MOST_NEAREST = (
    0.002,
    12,
)  # the share that random failures may rule out, and by how many


@dataclass(frozen=True, eq=False)
class Verdict:
    """What one wave found.

    `design` has its successful points, `each` the implausibility of their values, and `deviation`
    the usual standard deviation behind each value's. `valid` counts the validated emulators.
    """

    design: Design
    each: Array
    deviation: Array
    valid: int | None


class History(ABC):
    """`volume` is the share of the prior that is left, and `matches` the runs within the cut-off.

    `empty_waves` counts the latest waves that found no room for any match. After the first, the
    `region` is the least implausible part, so that another wave can look there.
    `lowest` and `highest` are each value's extreme misses in any wave.
    """

    emulates: ClassVar[bool]

    def __init__(self, problem: Problem, outputs: Outputs, cutoff: float, rng: Generator) -> None:
        self.problem, self.outputs, self.cutoff = problem, outputs, cutoff
        self.region = Region(problem, rng)
        self.volume, self.empty_waves = 1.0, 0
        self.matches: Design | None = None
        self.capacity = min(max(_MOST_HELD // outputs.places.size, MOST_TRAINING), _MOST_POINTS)
        self.lowest, self.highest = np.outer([1, -1], np.full(outputs.places.size, np.inf))
        self._held: Design | None = None  # the runs within the region, failed ones too
        self._best: Design | None = None
        self._seen: set[bytes] = set()
        self._refuted = _among(np.empty(0))
        self._waves = self._successes = 0
        self._variance = outputs.variance
        self._model_variance: ModelVariance | None = None

    def propose(self, count: int) -> Array:
        """Points spread over the region. They are fewer only if few that are new are left."""
        problem, chosen, repeats = self.problem, list[Array](), 0
        while len(chosen) < count and repeats < 2 * len(self.region.points):
            point = self.region.draw()
            if problem.rounds:
                point = problem.point(problem.free_values(point))
            if problem.stochastic or point.tobytes() not in self._seen:
                self._seen.add(point.tobytes())
                chosen.append(point)
                repeats = 0
            else:
                repeats += 1
        return np.array(chosen)

    def learn(self, design: Design) -> Verdict | None:
        """Rule out what these runs and the earlier ones can. None if these cannot be judged."""
        problem = self.problem
        self._waves += 1
        self._held = held = (self._held + design if self._held else design)[-self.capacity :]
        good, fresh = held[held.counts > 0], design[design.counts > 0]
        self._successes += len(fresh)
        if not good or (problem.stochastic and good.counts.max() < 2):
            return None
        self._measure_variance(good)
        self.lowest = np.minimum(self.lowest, good.misses.min(axis=0))
        self.highest = np.maximum(self.highest, good.misses.max(axis=0))
        scores = self.outputs.overall(self.judge(good))
        self.matches = good[scores <= self.cutoff]
        is_match = np.isin(held.numbers, self.matches.numbers)
        self._refuted = _among(held.points[~is_match])

        valid, drawn_from = None, self.region.volume
        if np.mean(scores > self.cutoff) < NEGLIGIBLE:
            self.empty_waves = 0  # and there is nothing more to rule out
        else:
            valid = self._narrow(good, scores)
        if len(good) < len(held):
            self._cut(_among_failures(problem, held), 0)
        if self._is_countable and not (self._cut(self._refuted, 0) or self.matches):
            self.empty_waves = 2  # all points have been run, so it needs no confirming
        hits = int(is_match[-len(design) :].sum())
        self.volume = min(self.volume, self._volume_left(len(design), hits, drawn_from))
        self._held = held[is_match | self.region.holds(held.points)]
        if not fresh:
            return None
        usual = np.median(self._variance_of(fresh), axis=0)
        return Verdict(fresh, self.judge(fresh), np.sqrt(usual), valid)

    @property
    def is_too_early(self) -> bool:
        """Whether nothing is ruled out for want of runs."""
        few = self._successes < fewest_points(self.problem)
        return few and self.volume == 1 and not self.empty_waves

    def judge(self, design: Design) -> Array:
        """The implausibility of each value at points that have been run."""
        return implausibility(design.misses, self._variance_of(design))

    def samples(self) -> Samples | None:
        """The runs that match and, if they are few, any other points that are not ruled out."""
        runs = self.matches.numbers.tolist() if self.matches else []
        unseen = self._unseen(len(runs))
        points = np.vstack([self.matches.points, unseen]) if self.matches else unseen
        runs += [0] * len(unseen)
        return Samples.at(self.problem, points, runs=runs) if runs else None

    @abstractmethod
    def _narrow(self, good: Design, scores: Array) -> int | None:
        """Cut the region by its runs' implausibilities, and count any validated emulators."""

    def _volume_left(self, drawn: int, hits: int, drawn_from: float) -> float:
        """After a wave of so many points, drawn from such a volume, of which `hits` matched."""
        return self.region.volume

    def _unseen(self, matches: int) -> Array:
        """Points of the region that have not been run, to go with so many that match."""
        return self.region.points[:0]

    @property
    def _is_countable(self) -> bool:
        """Whether a single run rules out a volume."""
        return bool(self.problem.discrete.all()) and not self.problem.stochastic

    def _measure_variance(self, good: Design) -> None:
        known = self._best + good if self._best else good
        self._best = known[np.argsort(known.losses, kind="stable")[:1]]
        self._variance = self.outputs.allowing_for(self._best.misses[0])
        if self.problem.stochastic:
            self._model_variance = ModelVariance(self.problem, good)

    def _variance_of(self, design: Design) -> Array:
        if self._model_variance is None:
            return self._variance[None]
        # The observations are one run's worth, and the mean of the replications has its own error.
        runs_worth = 1 + 1 / design.counts[:, None]
        return self._variance + runs_worth * self._model_variance(design.points)

    def _cut(self, score: Score, level: float) -> bool:
        smaller = self.region.within(score, level)
        self.region = smaller or self.region
        return smaller is not None


def fewest_points(problem: Problem) -> int:
    """Fewer successful points than this rule nothing out but themselves."""
    return 8 + 2 * int(features(problem, problem.start[None]).shape[1])


def _among_failures(space: Space, design: Design) -> Score:
    """1 where the nearest runs all failed, and are too many for chance; otherwise 0."""
    failed = design.counts == 0
    count = min(max(math.ceil(math.log(_BY_CHANCE) / math.log(failed.mean())), 4), _MOST_NEAREST)
    nearest = Neighbours(space, design.points, count)
    return lambda points: failed[nearest(points)].all(axis=1).astype(float)


def _among(known: Array) -> Score:
    """1 at exactly these points; otherwise 0."""
    listed = set(map(tuple, known.tolist()))
    return lambda points: np.array([tuple(point) in listed for point in points.tolist()], float)
