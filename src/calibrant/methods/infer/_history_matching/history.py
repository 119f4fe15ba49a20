"""A history match in progress: choose a wave's points, then learn from their runs."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._history_matching.nroy import MIN_CUT, NroySpace, Score
from calibrant.methods.infer._history_matching.outputs import MatchedOutputs
from calibrant.methods.infer._history_matching.wave_runs import (
    ModelVariance,
    NearestNeighbours,
    WaveRuns,
    features,
)
from calibrant.problem.problem import Problem
from calibrant.problem.samples import Samples
from calibrant.problem.space import Space
from calibrant.series import Array

# Heuristics; benchmarks/history.py measures them together.
MAX_TRAINING = 300  # points; the cost of a prediction grows with their square
_MIN_TRAINING, _TRAINING_PER_INPUT = 8, 2
_MAX_POINTS, _MAX_VALUES = 5000, 4_000_000  # held in memory
_FALSE_FAILURE_RATE = 0.002  # the share of the space that random failures may rule out
_MIN_NEIGHBOURS, _MAX_NEIGHBOURS = 4, 12  # that must all have failed to rule a point out


@dataclass(frozen=True, eq=False)
class WaveResult:
    """What one wave found.

    `design` has its successful points, `implausibility` that of each of their values, and
    `deviation` each value's median standard deviation. `valid` counts the validated emulators.
    """

    design: WaveRuns
    implausibility: Array
    deviation: Array
    valid: int | None


class HistoryMatch(ABC):
    """`volume` is the share of the prior that is left, and `matches` the runs within the cut-off.

    `empty_waves` counts the latest waves that found the NROY space empty. After the first,
    `nroy` is the least implausible part, so that another wave can look there.
    `lowest` and `highest` are each value's extreme residuals in any wave.
    """

    emulates: ClassVar[bool]

    def __init__(
        self, problem: Problem, outputs: MatchedOutputs, cutoff: float, rng: Generator
    ) -> None:
        self.problem, self.outputs, self.cutoff = problem, outputs, cutoff
        self.nroy = NroySpace(problem, rng)
        self.volume, self.empty_waves = 1.0, 0
        self.matches: WaveRuns | None = None
        self.capacity = min(max(_MAX_VALUES // outputs.indices.size, MAX_TRAINING), _MAX_POINTS)
        self.lowest, self.highest = np.outer([1, -1], np.full(outputs.indices.size, np.inf))
        self._held: WaveRuns | None = None  # the runs within the NROY space, failed ones too
        self._best: WaveRuns | None = None
        self._seen: set[bytes] = set()
        self._ruled_out = _among(np.empty(0))
        self._waves = self._successes = 0
        self._variance = outputs.variance
        self._model_variance: ModelVariance | None = None

    def propose(self, count: int) -> Array:
        """Points spread over the NROY space; fewer only if few new ones are left."""
        problem, chosen, repeats = self.problem, list[Array](), 0
        while len(chosen) < count and repeats < 2 * len(self.nroy.points):
            point = self.nroy.draw()
            if problem.rounds:
                point = problem.point(problem.free_values(point))
            if problem.stochastic or point.tobytes() not in self._seen:
                self._seen.add(point.tobytes())
                chosen.append(point)
                repeats = 0
            else:
                repeats += 1
        return np.array(chosen)

    def update(self, design: WaveRuns) -> WaveResult | None:
        """Rule out what these runs and the earlier ones can. None if these cannot be judged."""
        problem = self.problem
        self._waves += 1
        self._held = held = (self._held + design if self._held else design)[-self.capacity :]
        successful, fresh = held[held.counts > 0], design[design.counts > 0]
        self._successes += len(fresh)
        if not successful or (problem.stochastic and successful.counts.max() < 2):
            return None
        self._measure_variance(successful)
        self.lowest = np.minimum(self.lowest, successful.residuals.min(axis=0))
        self.highest = np.maximum(self.highest, successful.residuals.max(axis=0))
        scores = self.outputs.overall(self.implausibilities(successful))
        self.matches = successful[scores <= self.cutoff]
        is_match = np.isin(held.numbers, self.matches.numbers)
        self._ruled_out = _among(held.points[~is_match])

        valid, drawn_from = None, self.nroy.volume
        if np.mean(scores > self.cutoff) < MIN_CUT:
            self.empty_waves = 0  # and there is nothing more to rule out
        else:
            valid = self._refocus(successful, scores)
        if len(successful) < len(held):
            self._cut(_among_failures(problem, held), 0)
        if self._is_countable and not (self._cut(self._ruled_out, 0) or self.matches):
            self.empty_waves = 2  # all points have been run, so it needs no confirming
        hits = int(is_match[-len(design) :].sum())
        self.volume = min(self.volume, self._volume_left(len(design), hits, drawn_from))
        self._held = held[is_match | self.nroy.contains(held.points)]
        if not fresh:
            return None
        median = np.median(self._variance_of(fresh), axis=0)
        return WaveResult(fresh, self.implausibilities(fresh), np.sqrt(median), valid)

    @property
    def is_too_early(self) -> bool:
        """Whether nothing is ruled out for want of runs."""
        few = self._successes < min_training_points(self.problem)
        return few and self.volume == 1 and not self.empty_waves

    def implausibilities(self, design: WaveRuns) -> Array:
        """The implausibility of each value at points that have been run."""
        return self.outputs.implausibility(design.residuals, self._variance_of(design))

    def samples(self) -> Samples | None:
        """The runs that match and, if they are few, any other points that are not ruled out."""
        runs = self.matches.numbers.tolist() if self.matches else []
        unevaluated = self._unevaluated(len(runs))
        points = np.vstack([self.matches.points, unevaluated]) if self.matches else unevaluated
        runs += [0] * len(unevaluated)
        return Samples.at(self.problem, points, runs=runs) if runs else None

    @abstractmethod
    def _refocus(self, successful: WaveRuns, scores: Array) -> int | None:
        """Cut the NROY space by its runs' implausibilities; count any validated emulators."""

    def _volume_left(self, drawn: int, hits: int, drawn_from: float) -> float:
        """After a wave of so many points, drawn from such a volume, of which `hits` matched."""
        return self.nroy.volume

    def _unevaluated(self, matches: int) -> Array:
        """Points of the NROY space that have not been run, to go with so many that match."""
        return self.nroy.points[:0]

    @property
    def _is_countable(self) -> bool:
        """Whether a single run rules out a volume."""
        return bool(self.problem.discrete.all()) and not self.problem.stochastic

    def _measure_variance(self, successful: WaveRuns) -> None:
        known = self._best + successful if self._best else successful
        self._best = known[np.argsort(known.losses, kind="stable")[:1]]
        self._variance = self.outputs.variance_with_misfit(self._best.residuals[0])
        if self.problem.stochastic:
            self._model_variance = ModelVariance(self.problem, successful)

    def _variance_of(self, design: WaveRuns) -> Array:
        if self._model_variance is None:
            return self._variance[None]
        # The observations vary as one run does, and the replications' mean has its own variance.
        factor = 1 + 1 / design.counts[:, None]
        return self._variance + factor * self._model_variance(design.points)

    def _cut(self, score: Score, level: float) -> bool:
        smaller = self.nroy.within(score, level)
        self.nroy = smaller or self.nroy
        return smaller is not None


def min_training_points(problem: Problem) -> int:
    """Fewer successful points than this rule nothing out but themselves."""
    return _MIN_TRAINING + _TRAINING_PER_INPUT * int(
        features(problem, problem.start[None]).shape[1]
    )


def _among_failures(space: Space, design: WaveRuns) -> Score:
    """1 where the nearest runs all failed, and are too many for chance; otherwise 0."""
    failed = design.counts == 0
    count = math.ceil(math.log(_FALSE_FAILURE_RATE) / math.log(failed.mean()))
    count = min(max(count, _MIN_NEIGHBOURS), _MAX_NEIGHBOURS)
    nearest = NearestNeighbours(space, design.points, count)
    return lambda points: failed[nearest(points)].all(axis=1).astype(float)


def _among(known: Array) -> Score:
    """1 at exactly these points; otherwise 0."""
    listed = set(map(tuple, known.tolist()))
    return lambda points: np.array([tuple(point) in listed for point in points.tolist()], float)
