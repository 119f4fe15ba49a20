"""A history match in progress: choose a wave's points, then learn from their runs."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from calibrant.methods.infer._history import cuts
from calibrant.methods.infer._history.design import Design, ModelVariance, features
from calibrant.methods.infer._history.outputs import Outputs, implausibility
from calibrant.methods.infer._history.region import CROWD, Region, Score, is_out_of_reach
from calibrant.problem.problem import Problem
from calibrant.problem.samples import MOST_SAMPLES, Samples
from calibrant.problem.series import Array

MOST_TRAINING = 300  # points; the cost of a prediction grows with their square
_MOST_HELD = 4_000_000  # values of runs, in memory
_BEST_SHARE = 0.2  # of the region: where to look next while too little of it is plausible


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


class History:
    """`volume` is the share of the prior that is left, and `matches` the runs within the cut-off.

    `empty_waves` counts the latest waves that found no room for any match. After the first, the
    `region` is the least implausible part, so that another wave can look there.
    """

    def __init__(
        self, problem: Problem, outputs: Outputs, cutoff: float, rng: Generator, *, emulate: bool
    ) -> None:
        self.problem, self.outputs, self.cutoff, self.emulate = problem, outputs, cutoff, emulate
        self.region = Region(problem, rng)
        self.volume, self.empty_waves = 1.0, 0
        self.matches: Design | None = None
        self.capacity = min(max(_MOST_HELD // outputs.places.size, MOST_TRAINING), MOST_SAMPLES)
        self._held: Design | None = None  # the runs within the region, failed ones too
        self._best: Design | None = None
        self._seen: set[tuple[float, ...]] = set()
        self._waves = 0
        self._variance = outputs.variance
        self._model_variance: ModelVariance | None = None

    def propose(self, count: int) -> Array:
        """Points spread over the region. They are fewer only if few that are new are left."""
        problem, chosen = self.problem, list[Array]()
        while len(self.region.points):
            before = len(chosen)
            for drawn in self.region.points:
                point = problem.point(problem.free_values(drawn)) if problem.rounds else drawn
                key = tuple(point.tolist())
                if key not in self._seen or (problem.stochastic and problem.discrete.all()):
                    self._seen.add(key)
                    chosen.append(point)
                if len(chosen) == count:
                    return np.array(chosen)
            if len(chosen) == before and before:
                break
            self.region.stir()
            if not chosen and self._is_spent():
                break
        return np.array(chosen)

    def learn(self, design: Design) -> Verdict | None:
        """Rule out what these runs and the earlier ones can. None if they are too few to judge."""
        self._waves += 1
        self._held = held = (self._held + design if self._held else design)[-self.capacity :]
        good, fresh = held[held.counts > 0], design[design.counts > 0]
        if not fresh or (self.problem.stochastic and good.counts.max() < 2):
            return None
        self._measure_variance(good)
        scores = self.outputs.overall(self.judge(good))
        self.matches = good[scores <= self.cutoff]
        valid, enclosed = None, self.region.volume
        if len(good) < len(held):
            self._cut(cuts.among_failures(self.problem, held), 0)
        if self.emulate:
            valid = self._cut_by_emulators(good)
        else:
            self._cut_around_best(good, scores)
        if self.problem.discrete.all() and not self.problem.stochastic:
            self._cut_known(held, self.matches)
        self.volume = self.region.volume
        if self.matches and not (self.emulate or self.problem.discrete.all()):
            self.volume = min(enclosed * len(self.matches) / len(held), self.volume)
        self._held = held[
            self.region.holds(held.points) | np.isin(held.numbers, self.matches.numbers)
        ]
        usual = np.median(self._variance_of(fresh), axis=0)
        return Verdict(fresh, self.judge(fresh), np.sqrt(usual), valid)

    def judge(self, design: Design) -> Array:
        """The implausibility of each value at points that have been run."""
        return implausibility(design.misses, self._variance_of(design))

    def samples(self) -> Samples | None:
        """The runs that match and, if they are few, points that the emulators cannot rule out."""
        points = self.matches.points if self.matches else np.empty((0, self.problem.dimension))
        runs = self.matches.numbers.tolist() if self.matches else []
        if self.emulate and not self.empty_waves:
            # From the crowd's end, as a wave takes its points from the start.
            unseen = self.region.points[::-1][: max(CROWD - len(runs), 0)]
            points, runs = np.vstack([points, unseen]), runs + [0] * len(unseen)
        return Samples.at(self.problem, points, runs=runs) if runs else None

    def _is_spent(self) -> bool:
        problem = self.problem
        points = (problem.point(problem.free_values(point)) for point in self.region.points)
        return all(tuple(point.tolist()) in self._seen for point in points)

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
        return self._variance + self._model_variance(design.points) * (
            1 + 1 / design.counts[:, None]
        )

    def _cut(self, score: Score, level: float) -> bool:
        smaller = self.region.within(score, level)
        self.region = smaller or self.region
        return smaller is not None

    def _cut_by_emulators(self, good: Design) -> int:
        training = good[-MOST_TRAINING:]
        if len(training) < fewest_points(self.problem):
            return 0
        score = cuts.Emulated(
            self.problem,
            self.outputs,
            training,
            self._variance,
            self._model_variance,
            trust_constant=self._waves > 2,
        )
        if self._cut(score, self.cutoff) or self.matches:
            self.empty_waves = 0
        else:
            self.empty_waves += 1
            self.region = self.region.best_part(score, _BEST_SHARE)
        return int(score.valid.sum())

    def _cut_around_best(self, good: Design, scores: Array) -> None:
        count = max(fewest_points(self.problem), int(_BEST_SHARE * len(good)))
        if len(good) > count:
            level = max(np.sort(scores)[count], self.cutoff)
            self._cut(cuts.enclosure(self.problem, good.points[scores <= level]), 1)
            stuck = is_out_of_reach(scores.min(), level, self.cutoff)
            self.empty_waves = self.empty_waves + 1 if stuck else 0

    def _cut_known(self, held: Design, matches: Design) -> None:
        """Among whole numbers, a point that has been run has a volume of its own."""
        ruled_out: NDArray[np.bool_] = ~np.isin(held.numbers, matches.numbers)
        if not self._cut(cuts.among(held.points[ruled_out]), 0) and not matches:
            self.empty_waves += 1


def fewest_points(problem: Problem) -> int:
    """Fewer successful points than this rule nothing out but themselves."""
    return 8 + 2 * int(features(problem, problem.start[None]).shape[1])
