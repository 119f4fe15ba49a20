"""History matching directly on the model."""

import math

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._history_matching.history import HistoryMatch, min_training_points
from calibrant.methods.infer._history_matching.nroy import Score, is_out_of_reach
from calibrant.methods.infer._history_matching.outputs import MatchedOutputs
from calibrant.methods.infer._history_matching.wave_runs import WaveRuns
from calibrant.numerics.arrays import column_scales
from calibrant.problem.problem import Problem
from calibrant.problem.space import Space
from calibrant.series import Array

# Heuristics; benchmarks/history.py measures them together.
_MARGIN = 0.15  # of their range, on either side of the runs in a bounding box
_NEAR_BOUNDARY = 0.85  # of the way from a box's centre to its boundary
_ELITE_DIVISOR = 10  # the box holds at least the least implausible 1 / this of the runs


class DirectMatch(HistoryMatch):
    """History matching without emulators: bounding boxes stand for the NROY space.

    While few runs match, the boxes close in on the least implausible. Where those lie at a
    boundary, it may be too near, and the next box is free to reach beyond it.
    """

    emulates = False

    def __init__(
        self, problem: Problem, outputs: MatchedOutputs, cutoff: float, rng: Generator
    ) -> None:
        super().__init__(problem, outputs, cutoff, rng)
        self._prior = self.nroy
        self._boxes: list[Score] = []
        self._hits, self._density = 0, 0.0  # points that matched, and points to a unit of volume

    def _refocus(self, successful: WaveRuns, scores: Array) -> None:
        count = max(min_training_points(self.problem), len(successful) // _ELITE_DIVISOR)
        if len(successful) <= count:
            return
        level = max(np.sort(scores)[count], self.cutoff)
        best = successful.points[scores <= level]
        box = bounding_box(self.problem, best)
        is_at_boundary = any(each(best).max() > _NEAR_BOUNDARY for each in self._boxes)
        nroy = (self._prior if is_at_boundary else self.nroy).within(box, 1)
        if nroy and nroy is not self.nroy:
            self.nroy, self._boxes = nroy, [box] if is_at_boundary else [*self._boxes, box]
        stuck = is_out_of_reach(scores.min(), level, self.cutoff)
        self.empty_waves = self.empty_waves + 1 if stuck else 0

    def _volume_left(self, drawn: int, hits: int, drawn_from: float) -> float:
        self._hits, self._density = self._hits + hits, self._density + drawn / drawn_from
        if not self.matches or self._is_countable:
            return self.nroy.volume
        # One standard error high, as the least of all the waves' estimates stands.
        hits = max(self._hits, len(self.matches))
        return min(self.nroy.volume, (hits + 1 + math.sqrt(hits)) / self._density)


def bounding_box(space: Space, points: Array) -> Score:
    """At most 1 within two padded boxes around the points: axis-aligned, and principal-axis."""
    ordered = np.array([parameter.choices is None for parameter in space.free])
    if not ordered.any():
        return lambda others: np.zeros(len(others))
    units = space.to_unit(points)[:, ordered]
    scale = column_scales(units)
    principal_axes = np.linalg.eigh(np.atleast_2d(np.cov((units / scale).T)))[1] / scale[:, None]
    axes = np.hstack([np.eye(scale.size), principal_axes])
    low, high = (units @ axes).min(axis=0), (units @ axes).max(axis=0)
    # Integers get a margin of at least one more on either side.
    step = np.abs(space.to_unit(points + space.discrete)[:, ordered] - units).max(axis=0)
    margin = (high - low) * (_MARGIN + 2 / len(points))
    half_width = (high - low) / 2 + np.maximum(margin, (1.01 * step + 1e-12) @ np.abs(axes))

    def score(others: Array) -> Array:
        off_centre = np.abs(space.to_unit(others)[:, ordered] @ axes - (low + high) / 2)
        farthest: Array = (off_centre / half_width).max(axis=1)
        return farthest

    return score
