"""Where searches begin."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._search.cube import Mask
from calibrant.methods.optimise._search.terrain import Site, Terrain, loss_at
from calibrant.methods.optimise._search.walls import restored
from calibrant.series import Array

STYLES = ("even", "linear", "small")
_DRAWS = 20
_DECADES = 3.0
_LEAP = 0.08


class Starts:
    """Draws places that keep to the constraints, and screens them with one run each."""

    def __init__(self, terrain: Terrain, rng: Generator) -> None:
        self._terrain, self._rng = terrain, rng
        self._has_prior = np.array([bool(parameter.prior) for parameter in terrain.problem.free])

    def anywhere(self, count: int, style: str = "even") -> list[Site]:
        """The good runs of a Latin hypercube, best first. It is drawn again until there is one.

        Bounds say little of a parameter's scale, so there are other styles than "even" in the
        cube: "linear" undoes the logs that were guessed, and "small" favours values near zero.
        """
        effort = _DRAWS
        while not (sites := self._screen(self._allowed(count, style, effort))):
            count, style = max(count, 8), "even"
            # With no success yet the constraints may be impossible, and refusals end that sooner.
            effort = _DRAWS if self._terrain.best or self._rng.random() < 0.02 else 0
        return sites

    def beside(self, site: Site, count: int, suspects: Mask) -> list[Site]:
        """Runs that draw a few of a site's coordinates anew, the `suspects` most often."""
        rng, dimension = self._rng, site.unit.size
        share = (max(dimension / 2, 1) ** rng.random() - 0.5) / dimension
        changed = rng.random(dimension) < np.where(suspects, 0.5, share)
        changed[rng.integers(dimension)] = True
        units = np.where(changed, self._draw(4 * count, "even"), site.unit)
        leaps = np.abs(units - site.unit)[:, changed].max(axis=1) > _LEAP
        allowed = (self._restored(unit) for unit in units[leaps][:count])
        return self._screen([unit for unit in allowed if unit is not None], site)

    def woken(self, site: Site, weak: Mask) -> list[Site]:
        """For each weak parameter, a run at which it tells again, if a tenfold change gives one.

        A rate that has grown until its term vanished leaves no slope to bring it back.
        """
        cube, found = self._terrain.cube, list[Site]()
        asleep = np.flatnonzero(weak & ~cube.discrete & (site.point != 0)).tolist()
        for factor in (0.1, 0.01, 10.0):
            points = np.tile(site.point, (len(asleep), 1))
            points[range(len(asleep)), asleep] *= factor
            runs = self._terrain.run(np.clip(points, cube.lower, cube.upper))
            for i, run in zip(asleep.copy(), runs, strict=True):
                if run.ok and abs(run.loss - site.loss) > 0.01 * self._terrain.size(site.loss):
                    found.append(run)
                    asleep.remove(i)
        return sorted(found, key=loss_at)

    def next_to(self, site: Site) -> list[Site]:
        """Runs that change one whole number by one, or one choice, best first."""
        cube, points = self._terrain.cube, []
        for i in np.flatnonzero(cube.discrete):
            value = site.point[i]
            others = np.arange(cube.upper[i] + 1) if cube.choice[i] else (value - 1, value + 1)
            for other in others:
                if other != value and cube.lower[i] <= other <= cube.upper[i]:
                    points.append(np.where(np.arange(site.point.size) == i, other, site.point))
        return self._screen([self._restored(cube.unit(point)) for point in points], site)

    def _screen(self, units: Sequence[Array | None], around: Site | None = None) -> list[Site]:
        sites = self._terrain.visit([unit for unit in units if unit is not None], around)
        return sorted((site for site in sites if site.ok), key=loss_at)

    def _allowed(self, count: int, style: str, effort: int) -> list[Array]:
        units = list(self._draw(count, style))
        if not self._terrain.problem.constraints or not effort:
            return units
        found = [unit for unit in units if self._terrain.allows(unit)]
        for _ in range(effort):
            if len(found) < count:
                found += [unit for unit in self._draw(count, style) if self._terrain.allows(unit)]
        moved = (self._restored(unit) for unit in units[len(found) :])
        return (found + [unit for unit in moved if unit is not None])[:count] or units

    def _restored(self, unit: Array) -> Array | None:
        if not self._terrain.problem.constraints:
            return unit
        cube = self._terrain.cube
        return restored(
            self._terrain, cube.rounded(unit), np.where(cube.discrete, 0.0, 1.0), overshoot=0.1
        )

    def _draw(self, count: int, style: str) -> Array:
        rng, cube, problem = self._rng, self._terrain.cube, self._terrain.problem
        slices = rng.permuted(np.tile(np.arange(count), (problem.dimension, 1)), axis=1).T
        shares = (slices + rng.random(slices.shape)) / count
        plain = problem.from_prior(shares)
        if style == "small":
            near_zero = (cube.lower <= 0) & (cube.upper >= 0) & ~cube.discrete & ~self._has_prior
            depth = rng.uniform(0, _DECADES, (count, 1)) * rng.uniform(0.5, 1, shares.shape)
            plain[:, near_zero] *= 10 ** -depth[:, near_zero]
        units = cube.unit(plain)
        return units if style == "linear" else np.where(cube.guessed_log, shares, units)
