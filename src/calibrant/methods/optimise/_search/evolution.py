"""One run of CMA-ES in the cube."""

import math

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._search.terrain import Site, Terrain, loss_at
from calibrant.methods.optimise._search.walls import margins
from calibrant.series import Array

_EDGE = 0.05


def usual_population(dimension: int) -> int:
    """Hansen (2016), equation 48."""
    return max(6, 4 + int(3 * math.log(dimension)))


class Evolution:
    """Hansen and Ostermeier (2001), through the `cmaes` package, a generation at a time.

    The strategy moves in an unbounded space that is folded into the cube. It is told only ranks:
    failed runs come after all others, and broken constraints last, the worse the later.
    """

    def __init__(
        self, terrain: Terrain, rng: Generator, mean: Array, spread: float, population: int
    ) -> None:
        from cmaes import CMA  # only now, as it imports scipy.stats, which takes a second

        self._terrain, self._rng, self._population = terrain, rng, population
        seed = int(rng.integers(2**31))
        genes = _unfolded(mean - terrain.cube.corner)
        self._strategy = CMA(genes, spread, seed=seed, population_size=population)
        self._shift = np.zeros(mean.size)
        self._leaders: list[float] = []
        self._medians: list[float] = []
        self._patience = 10 + math.ceil(30 * mean.size / population)
        self.best: Site | None = None
        self.ended, self.runs, self.spread = False, 0, spread

    def advance(self, tolerance: float) -> None:
        """One generation. It ends once the loss varies by less than this share of itself."""
        genes = np.array([self._strategy.ask() for _ in range(self._population)])
        corner = self._terrain.cube.corner
        jumps = self._jumps(corner + _folded(genes + self._shift))
        sites = self._terrain.visit(corner + _folded(genes + self._shift + jumps))
        order = sorted(range(len(sites)), key=lambda i: (sites[i].loss, self._violation(sites[i])))
        with np.errstate(all="ignore"):
            self._strategy.tell([(genes[i], float(rank)) for rank, i in enumerate(order)])
        leader = min(sites, key=loss_at)
        if leader.ok and (self.best is None or leader.loss < self.best.loss):
            self.best = leader
            self._shift += jumps[order[0]]
        self.runs, self.spread = self.runs + len(sites), float(np.median(genes.std(axis=0)))
        self._leaders.append(leader.loss)
        self._medians.append(sites[order[len(order) // 3]].loss)
        lost = self.best is None and (len(self._leaders) > 50 or not all(s.refused for s in sites))
        self.ended = lost or self._has_settled(tolerance) or self._strategy.should_stop()

    def lags(self, loss: float) -> bool:
        """Whether the population has closed in on something that is clearly worse than `loss`."""
        recent = self._medians[-self._patience // 2 :]
        if self.best is None or len(self._medians) < self._patience // 2:
            return False
        return max(recent) - self.best.loss < 0.1 * (self.best.loss - loss)

    def _has_settled(self, tolerance: float) -> bool:
        if self.best is None or len(self._leaders) < self._patience // 2:
            return False
        if self._terrain.is_exact(self.best):
            return True
        recent = self._leaders[-self._patience // 2 :]
        if max(recent) - self.best.loss <= tolerance * self._terrain.size(self.best.loss):
            return True
        # Under noise the losses never agree, but they stop falling.
        span = max(self._patience, len(self._medians) // 4)
        return len(self._medians) >= 3 * span and all(
            np.median(losses[-span:]) >= np.median(losses[-2 * span : -span])
            for losses in (self._leaders, self._medians)
        )

    def _jumps(self, units: Array) -> Array:
        """Keep trying other whole numbers once the population shares one; Hansen (2011)."""
        cube, rng, jumps = self._terrain.cube, self._rng, np.zeros(units.shape)
        points = np.rint(cube.point(units))
        stuck = np.flatnonzero(cube.discrete & (np.ptp(points, axis=0) == 0))
        for row in range(min(stuck.size, max(1, len(units) // 5))):
            i, other = rng.choice(stuck), points[row].copy()
            other[i] += rng.choice([-1, 1])
            if cube.choice[i]:
                other[i] = rng.integers(cube.upper[i] + 1)
            target = _unfolded(cube.unit(np.clip(other, cube.lower, cube.upper)) - cube.corner)[i]
            jumps[row, i] = target - self._strategy.mean[i] - self._shift[i]
        return jumps

    def _violation(self, site: Site) -> float:
        if not site.refused:
            return 0.0
        return 1e-100 - float(np.minimum(margins(self._terrain, site.unit), 0.0).sum())


def _folded(genes: Array) -> Array:
    """Mirror into the cube, with rounded turns so that an optimum on a bound is a smooth one."""
    width = 1 + 2 * _EDGE
    x = width - np.abs(width - (genes + _EDGE) % (2 * width))
    inner = np.where(x < 2 * _EDGE, x**2 / (4 * _EDGE), x - _EDGE)
    return np.where(x > 1, 1 - (width - x) ** 2 / (4 * _EDGE), inner)


def _unfolded(unit: Array) -> Array:
    unit = np.clip(unit, 0.0, 1.0)
    inner = np.where(unit < _EDGE, np.sqrt(4 * _EDGE * unit) - _EDGE, unit)
    return np.where(unit > 1 - _EDGE, 1 + _EDGE - np.sqrt(4 * _EDGE * (1 - unit)), inner)
