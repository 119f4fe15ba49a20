"""The part of the prior that is not ruled out, held as a crowd of points spread evenly over it."""

import copy
import math
from collections.abc import Callable
from typing import Self, TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from calibrant.problem.space import Space
from calibrant.series import Array

Score: TypeAlias = Callable[[Array], Array]
"""A number for each row of points. Those above some level are ruled out."""

CROWD = 1024
_FEWEST = CROWD // 10  # survivors of one cut, from which the crowd grows back
NEGLIGIBLE = 0.03  # a cut that takes less only adds to the cost, and to the truth's risk
_MOST_BLOCKS, _MOST_LEVELS = 100, 30


class Region:
    """`volume` is its share of the prior that keeps the constraints.

    The crowd moves in the unit cube, where the prior is uniform; `points` has it in the
    parameters' own units. A cut gives a new region, and leaves this one as it is.
    """

    def __init__(self, space: Space, rng: Generator) -> None:
        from scipy.stats import qmc

        self._space, self._rng = space, rng
        self._cuts: list[tuple[Score, float]] = []
        self._stride, self.volume = 1 / math.sqrt(space.dimension), 1.0
        self._constrained = bool(space.constraints) or any(
            parameter.expression for parameter in space.parameters.values()
        )
        sequence, found = qmc.Sobol(space.dimension, rng=rng), np.empty((0, space.dimension))
        for _ in range(_MOST_BLOCKS):
            block = sequence.random(CROWD)
            found = np.vstack([found, block[self.holds(space.from_prior(block))]])
            if len(found) >= CROWD:
                break
        if 0 < len(found) < CROWD:
            self._stir(found)
        else:
            self._settle(found[:CROWD])

    def draw(self) -> Array:
        """The next point of the crowd, which is stirred whenever it has been gone through."""
        if self._drawn == len(self.points):
            self._stir(self._units)
        self._drawn += 1
        return np.array(self.points[self._drawn - 1])

    def holds(self, points: Array) -> NDArray[np.bool_]:
        """Which points are not ruled out."""
        inside = np.ones(len(points), dtype=bool)
        for score, level in reversed(self._cuts):  # the latest rules out the most
            if inside.any():
                inside[inside] = score(points[inside]) <= level
        if self._constrained:
            inside[inside] = [self._space.feasible(point) for point in points[inside]]
        return inside

    def within(self, score: Score, level: float) -> Self | None:
        """The part that scores at most `level`, or None if none can be found.

        A part too small for the crowd to hit is reached through a falling series of levels:
        subset simulation; Au and Beck (2001).
        """
        region, last = self, math.inf
        for _ in range(_MOST_LEVELS):
            scores = score(region.points)
            if region is self and np.mean(scores > level) < NEGLIGIBLE:
                return self
            step, least = np.sort(scores)[_FEWEST], scores.min()
            if least <= level and not level < step < last:
                return region._cut(score, level, scores, self)
            if step >= last or is_out_of_reach(least, step, level):
                return None
            region, last = region._cut(score, step, scores, self), step
        return None

    def best_part(self, score: Score, share: float) -> Self:
        """The share of it that scores lowest."""
        scores = score(self.points)
        return self._cut(score, np.sort(scores)[int(share * CROWD)], scores, self)

    def _stir(self, donors: Array) -> None:
        """Fill the crowd up and mix it, by Metropolis steps along differences; ter Braak (2006)."""
        rng = self._rng
        units = donors[rng.permutation(CROWD) % len(donors)]
        for _ in range(min(8 + units.shape[1], 40)):
            first, second = donors[rng.integers(len(donors), size=(2, CROWD))]
            stride = self._stride * rng.lognormal(0, 0.5, (CROWD, 1))
            stride[rng.random(CROWD) < 0.1] = 1  # which leaps between separate pieces
            # Around the cube's faces, so that parameters without effect do not hold the rest up.
            moved = (units + stride * (first - second)) % 1
            inside = self.holds(self._space.from_prior(moved))
            units[inside] = moved[inside]
            self._stride = min(self._stride * math.exp(inside.mean() - 0.35), 1.0)
        self._settle(units)

    def _settle(self, units: Array) -> None:
        self._units, self.points, self._drawn = units, self._space.from_prior(units), 0

    def _cut(self, score: Score, level: float, scores: Array, origin: Self) -> Self:
        region, inside = copy.copy(self), scores <= level
        region._cuts = [*origin._cuts, (score, level)]
        region.volume = self.volume * float(inside.mean())
        region._stir(self._units[inside])
        return region


def is_out_of_reach(least: float, step: float, level: float) -> bool:
    """Whether the lowest scores, from `least` to `step`, have flattened out far above `level`."""
    return least > level and not step - least > 0.1 * (least - level)
