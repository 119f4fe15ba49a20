"""What the runs of a wave rule out: each function gives a score for the region to be cut by."""

import math

import numpy as np

from calibrant.methods.infer._history.design import (
    Design,
    ModelVariance,
    Neighbours,
    features,
    spread_of,
)
from calibrant.methods.infer._history.emulator import Emulator
from calibrant.methods.infer._history.outputs import Outputs, implausibility
from calibrant.methods.infer._history.region import Score
from calibrant.problem.series import Array
from calibrant.problem.space import Space

_MOST_EMULATORS = 6
_BY_CHANCE = 0.002  # the share of the region that failures at random may rule out
_MARGIN = 0.15  # around the runs that an enclosure holds


class Emulated:
    """Implausibility through emulators: one a target, or one for several if there are many.

    `valid` says which values passed validation; the others rule nothing out. Nor does one that
    was the same in every run, unless `trust_constant`: it may differ where no run has been yet.
    """

    def __init__(
        self,
        space: Space,
        outputs: Outputs,
        design: Design,
        variance: Array,
        model_variance: ModelVariance | None,
        *,
        trust_constant: bool,
    ) -> None:
        self._space, self._outputs = space, outputs
        self._variance, self._model_variance = variance, model_variance
        inputs, parts = features(space, design.points), outputs.parts
        self._emulators = []
        for shared in np.array_split(range(len(parts)), min(len(parts), _MOST_EMULATORS)):
            columns = np.concatenate([parts[i].columns for i in shared])
            self._emulators.append(Emulator(inputs, design.misses[:, columns], variance[columns]))
        self.valid = np.concatenate([emulator.valid for emulator in self._emulators])
        if not trust_constant:
            self.valid &= np.ptp(design.misses, axis=0) > 0

    def __call__(self, points: Array) -> Array:
        inputs = features(self._space, points)
        misses, doubt = map(np.hstack, zip(*(e(inputs) for e in self._emulators), strict=True))
        if self._model_variance:
            doubt += self._model_variance(points)
        return self._outputs.overall(implausibility(misses, self._variance + doubt) * self.valid)


def enclosure(space: Space, points: Array) -> Score:
    """At most 1 within both a box and an ellipsoid around the points, with room to spare."""
    ordered = np.array([parameter.choices is None for parameter in space.free])
    units = space.to_unit(points)[:, ordered]
    size, width = units.shape
    if not width:
        return lambda others: np.zeros(len(others))
    # Whole numbers get room for one more on either side.
    step = np.abs(space.to_unit(points + space.discrete)[:, ordered] - units).max(axis=0)
    low, high, centre = units.min(axis=0), units.max(axis=0), units.mean(axis=0)
    reach = (high - low) * (0.5 + _MARGIN + 2 / size) + 1.01 * step + 1e-12
    scale = spread_of(units)
    shape = np.atleast_2d(np.cov((units / scale).T)) + np.diag((step / scale) ** 2 + 1e-9)
    whiten = np.linalg.inv(np.linalg.cholesky(shape)) / scale

    def distance(own: Array) -> Array:
        lengths: Array = np.linalg.norm((own - centre) @ whiten.T, axis=1)
        return lengths

    radius = distance(units).max() * (1 + _MARGIN + 2 * width / size) + 1.01 * step.any()

    def score(others: Array) -> Array:
        own = space.to_unit(others)[:, ordered]
        in_box = (np.abs(own - (low + high) / 2) / reach).max(axis=1)
        larger: Array = np.maximum(in_box, distance(own) / (radius or 1.0))
        return larger

    return score


def among_failures(space: Space, design: Design) -> Score:
    """1 where the nearest runs all failed, and are too many for chance; otherwise 0."""
    failed = design.counts == 0
    count = max(4, math.ceil(math.log(_BY_CHANCE) / math.log(failed.mean())))
    nearest = Neighbours(space, design.points, count)
    return lambda points: failed[nearest(points)].all(axis=1).astype(float)


def among(known: Array) -> Score:
    """1 at exactly these points; otherwise 0."""
    listed = set(map(tuple, known.tolist()))
    return lambda points: np.array([tuple(point) in listed for point in points.tolist()], float)
