"""The NROY space, represented by particles distributed as the prior within it."""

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

PARTICLES = 1024  # a power of two, for the Sobol sequence
_SURVIVORS = PARTICLES // 10  # a conditional probability of 0.1 a level; Au and Beck (2001)
_MODE_JUMP_PROBABILITY = 0.1  # of a whole difference, between separate pieces; ter Braak (2006)
# Heuristics; benchmarks/history.py measures them together.
MIN_CUT = 0.03  # a cut that takes less only adds to the cost, and to the risk of losing the truth
_MAX_BLOCKS, _MAX_LEVELS = 100, 30  # of the Sobol sequence; of subset simulation
_MIN_MOVES, _MAX_MOVES = 8, 40  # Metropolis steps: the first plus the dimension
_ACCEPTANCE_RATE, _SCALE_LOG_SD = 0.35, 0.5
_MIN_PROGRESS = 0.1  # the range of the lowest scores, over their distance from the level


class NroySpace:
    """The space that is not ruled out yet. `volume` is its share of the feasible prior.

    The particles move in the unit cube, where the prior is uniform; `points` has them in the
    parameters' own units. A cut gives a new space, and leaves this one as it is.
    """

    def __init__(self, space: Space, rng: Generator) -> None:
        from scipy.stats import qmc

        self._space, self._rng = space, rng
        self._cuts: list[tuple[Score, float]] = []
        self._scale, self.volume = 1 / math.sqrt(space.dimension), 1.0
        self._constrained = bool(space.constraints) or any(
            parameter.expression for parameter in space.parameters.values()
        )
        sequence, found = qmc.Sobol(space.dimension, rng=rng), np.empty((0, space.dimension))
        for _ in range(_MAX_BLOCKS):
            block = sequence.random(PARTICLES)
            found = np.vstack([found, block[self.contains(space.from_prior(block))]])
            if len(found) >= PARTICLES:
                break
        if 0 < len(found) < PARTICLES:
            self._resample_move(found)
        else:
            self._set_particles(found[:PARTICLES])

    def draw(self) -> Array:
        """The next particle. All are moved whenever all have been drawn."""
        if self._drawn == len(self.points):
            self._resample_move(self._units)
        self._drawn += 1
        return np.array(self.points[self._drawn - 1])

    def contains(self, points: Array) -> NDArray[np.bool_]:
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

        A part too small for the particles to hit is reached through a falling series of levels:
        subset simulation; Au and Beck (2001).
        """
        nroy, last = self, math.inf
        for _ in range(_MAX_LEVELS):
            scores = score(nroy.points)
            if nroy is self and np.mean(scores > level) < MIN_CUT:
                return self
            threshold, least = np.sort(scores)[_SURVIVORS], scores.min()
            if least <= level and not level < threshold < last:
                return nroy._cut(score, level, scores, self)
            if threshold >= last or is_out_of_reach(least, threshold, level):
                return None
            nroy, last = nroy._cut(score, threshold, scores, self), threshold
        return None

    def least_implausible(self, score: Score, share: float) -> Self:
        """The share of it that scores lowest."""
        scores = score(self.points)
        return self._cut(score, np.sort(scores)[int(share * PARTICLES)], scores, self)

    def _resample_move(self, survivors: Array) -> None:
        """Replenish the particles, and mix them by DE-MC steps; ter Braak (2006)."""
        rng = self._rng
        units = survivors[rng.permutation(PARTICLES) % len(survivors)]
        for _ in range(min(_MIN_MOVES + units.shape[1], _MAX_MOVES)):
            first, second = survivors[rng.integers(len(survivors), size=(2, PARTICLES))]
            scale = self._scale * rng.lognormal(0, _SCALE_LOG_SD, (PARTICLES, 1))
            scale[rng.random(PARTICLES) < _MODE_JUMP_PROBABILITY] = 1
            # Periodic boundaries, so that inactive parameters do not lower the acceptance rate.
            proposed = (units + scale * (first - second)) % 1
            inside = self.contains(self._space.from_prior(proposed))
            units[inside] = proposed[inside]
            self._scale = min(self._scale * math.exp(inside.mean() - _ACCEPTANCE_RATE), 1.0)
        self._set_particles(units)

    def _set_particles(self, units: Array) -> None:
        self._units, self.points, self._drawn = units, self._space.from_prior(units), 0

    def _cut(self, score: Score, level: float, scores: Array, origin: Self) -> Self:
        nroy, inside = copy.copy(self), scores <= level
        nroy._cuts = [*origin._cuts, (score, level)]
        nroy.volume = self.volume * float(inside.mean())
        nroy._resample_move(self._units[inside])
        return nroy


def is_out_of_reach(least: float, threshold: float, level: float) -> bool:
    """Whether the lowest scores, `least` to `threshold`, have levelled off far above `level`."""
    return least > level and not threshold - least > _MIN_PROGRESS * (least - level)
