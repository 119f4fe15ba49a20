"""History matching through emulators."""

import numpy as np

from calibrant.methods.infer._history_matching.design import Design, ModelVariance, features
from calibrant.methods.infer._history_matching.emulator import Emulator
from calibrant.methods.infer._history_matching.history import MOST_TRAINING, History, fewest_points
from calibrant.methods.infer._history_matching.outputs import Outputs, implausibility
from calibrant.methods.infer._history_matching.region import CROWD
from calibrant.problem.space import Space
from calibrant.series import Array

_MOST_EMULATORS = 6
_SECOND_LOOK = 0.2  # the least implausible share of a region that seems empty


class Emulated(History):
    """Each wave trains emulators on the runs in the region. Those of earlier waves still apply."""

    emulates = True

    def _narrow(self, good: Design, scores: Array) -> int:
        training = good[-MOST_TRAINING:]
        if len(training) < fewest_points(self.problem):
            return 0
        score = _Score(self.problem, self.outputs, training, self._variance, self._model_variance)
        if self._waves <= 2:  # a value that has never varied may do so where no run has been yet
            score.valid &= self.highest > self.lowest
        if self._cut(score, self.cutoff) or self.matches:
            self.empty_waves = 0
        else:
            self.empty_waves += 1
            self.region = self.region.best_part(score, _SECOND_LOOK)
        return int(score.valid.sum())

    def _unseen(self, matches: int) -> Array:
        crowd = self.region.points[::-1]  # from its end, as a wave draws from its start
        unseen: Array = crowd[self._refuted(crowd) == 0]
        return unseen[: 0 if self.empty_waves else max(CROWD - matches, 0)]


class _Score:
    """Implausibility by one emulator a target, or one for several if there are many.

    `valid` says which values passed validation. The others rule nothing out.
    """

    def __init__(
        self,
        space: Space,
        outputs: Outputs,
        design: Design,
        variance: Array,
        model_variance: ModelVariance | None,
    ) -> None:
        self._space, self._outputs = space, outputs
        self._variance, self._model_variance = variance, model_variance
        inputs, parts = features(space, design.points), outputs.parts
        misses, self._emulators = _tamed(design.misses, variance), []
        for shared in np.array_split(range(len(parts)), min(len(parts), _MOST_EMULATORS)):
            columns = np.concatenate([parts[i].columns for i in shared])
            self._emulators.append(Emulator(inputs, misses[:, columns], variance[columns]))
        self.valid = np.concatenate([emulator.valid for emulator in self._emulators])

    def __call__(self, points: Array) -> Array:
        inputs = features(self._space, points)
        misses, doubt = map(np.hstack, zip(*(e(inputs) for e in self._emulators), strict=True))
        if self._model_variance:
            doubt += self._model_variance(points)
        return self._outputs.overall(implausibility(misses, self._variance + doubt) * self.valid)


def _tamed(misses: Array, variance: Array) -> Array:
    """Huge misses, shrunk lest they swamp an emulator. That only makes a point more plausible."""
    size = np.abs(misses)
    knee = np.maximum(3 * np.median(size, axis=0), 10 * np.sqrt(variance))
    beyond = np.log(np.maximum(size / knee, 1))
    tamed: Array = np.sign(misses) * (np.minimum(size, knee) + knee * np.log1p(beyond))
    return tamed
