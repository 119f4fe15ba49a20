"""History matching directly on the model."""

import math

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._history_matching.design import Design, spread_of
from calibrant.methods.infer._history_matching.history import History, fewest_points
from calibrant.methods.infer._history_matching.outputs import Outputs
from calibrant.methods.infer._history_matching.region import Score, is_out_of_reach
from calibrant.problem.problem import Problem
from calibrant.problem.space import Space
from calibrant.series import Array

_MARGIN = 0.15  # of their range, on either side of the runs that an enclosure holds
_NEAR_WALL = 0.85  # of the way from an enclosure's middle to its wall


class Direct(History):
    """The region only encloses the matches: the runs alone say which of its points are plausible.

    While few match, it closes in on the least implausible runs. Where those lie at a wall, the
    wall may be too near, and the next enclosure is free to reach beyond it.
    """

    emulates = False

    def __init__(self, problem: Problem, outputs: Outputs, cutoff: float, rng: Generator) -> None:
        super().__init__(problem, outputs, cutoff, rng)
        self._prior = self.region
        self._walls: list[Score] = []
        self._hits, self._density = 0, 0.0  # points that matched, and points to a unit of volume

    def _narrow(self, good: Design, scores: Array) -> None:
        count = max(fewest_points(self.problem), len(good) // 10)
        if len(good) <= count:
            return
        level = max(np.sort(scores)[count], self.cutoff)
        best = good.points[scores <= level]
        wall = enclosure(self.problem, best)
        is_cramped = any(each(best).max() > _NEAR_WALL for each in self._walls)
        region = (self._prior if is_cramped else self.region).within(wall, 1)
        if region and region is not self.region:
            self.region, self._walls = region, [wall] if is_cramped else [*self._walls, wall]
        stuck = is_out_of_reach(scores.min(), level, self.cutoff)
        self.empty_waves = self.empty_waves + 1 if stuck else 0

    def _volume_left(self, drawn: int, hits: int, drawn_from: float) -> float:
        self._hits, self._density = self._hits + hits, self._density + drawn / drawn_from
        if not self.matches or self._is_countable:
            return self.region.volume
        # One standard error high, as the least of all the waves' estimates stands.
        hits = max(self._hits, len(self.matches))
        return min(self.region.volume, (hits + 1 + math.sqrt(hits)) / self._density)


def enclosure(space: Space, points: Array) -> Score:
    """At most 1 within two roomy boxes around the points: one upright, one along their own axes."""
    ordered = np.array([parameter.choices is None for parameter in space.free])
    if not ordered.any():
        return lambda others: np.zeros(len(others))
    units = space.to_unit(points)[:, ordered]
    scale = spread_of(units)
    own_axes = np.linalg.eigh(np.atleast_2d(np.cov((units / scale).T)))[1] / scale[:, None]
    axes = np.hstack([np.eye(scale.size), own_axes])
    low, high = (units @ axes).min(axis=0), (units @ axes).max(axis=0)
    # Whole numbers get room for at least one more on either side.
    step = np.abs(space.to_unit(points + space.discrete)[:, ordered] - units).max(axis=0)
    room = (high - low) * (_MARGIN + 2 / len(points))
    reach = (high - low) / 2 + np.maximum(room, (1.01 * step + 1e-12) @ np.abs(axes))

    def score(others: Array) -> Array:
        off_centre = np.abs(space.to_unit(others)[:, ordered] @ axes - (low + high) / 2)
        farthest: Array = (off_centre / reach).max(axis=1)
        return farthest

    return score
