"""The local search for noisy residuals: Gauss-Newton on a regression through a cloud of runs."""

import math

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._search.region import Region
from calibrant.methods.optimise._search.step import best_step
from calibrant.methods.optimise._search.surrogate import Plane
from calibrant.methods.optimise._search.terrain import Site, Terrain
from calibrant.methods.optimise._search.walls import constraint_walls, restored
from calibrant.series import Array

_JITTER = 3e-4
_SIGNAL = 1.0


class Cloud:
    """Moves a normal distribution of runs, like ensemble Kalman inversion (Iglesias et al. 2013).

    No single run is trusted. The cloud takes the shape in which each direction changes the
    residuals by about as much as the noise does, and its runs double whenever it comes to rest.
    `level` counts those doublings, and `loss` is that of the mean residuals at the centre.
    """

    def __init__(self, terrain: Terrain, rng: Generator, start: Site, spread: float) -> None:
        cube = terrain.cube
        self._terrain, self._rng = terrain, rng
        self._free = ~cube.choice & (cube.low < cube.high)
        self._covariance = spread**2 * np.eye(self._free.sum())
        self._widest, self._noise, self._age = max(spread, 0.1), math.nan, 0
        self._sites: list[Site] = []
        self.centre, self.loss, self.level = start.unit.copy(), start.loss, 0
        self.best = start

    def advance(self, width: int) -> None:
        """One generation of at least `width` runs, and one step."""
        free = self._free
        count = max(int((free.sum() + 4) * 2**self.level), width - 2)
        self._sites = self._sites[-2 * count :] + self._sample(count)
        self._age += 1
        if len(self._sites) < free.sum() + 3 or not free.any():
            self._covariance /= 2
            self.level += self._age > 3
            return
        plane, misfit = self._regression()
        step = self._step(plane)
        moved = float(np.sum((plane.slopes @ step) ** 2))
        self.loss = self._terrain.loss_of(plane.residuals(step))
        self._reshape(plane.slopes, moved, misfit)
        if moved < misfit * step.size / len(self._sites) or self._age > 12 >> min(self.level, 2):
            self.level, self._age = self.level + 1, 0

    def repeat(self, count: int) -> list[Site]:
        """Run the centre several times. The result is the best run, so it had better be here."""
        cube, stochastic = self._terrain.cube, self._terrain.problem.stochastic
        jitter = 0 if stochastic else _JITTER * ~cube.discrete
        return self._visit(self.centre + jitter * self._rng.normal(size=(count, self.centre.size)))

    def _sample(self, count: int) -> list[Site]:
        cube, rng, free = self._terrain.cube, self._rng, self._free
        values, vectors = np.linalg.eigh(self._covariance)
        offsets = np.zeros((count + 2, free.size))
        offsets[2:, free] = (
            rng.normal(size=(count, values.size)) * np.abs(values) ** 0.5 @ vectors.T
        )
        offsets[2:] += (
            0.4 * cube.grain(cube.point(self.centre)) * free * rng.normal(size=(count, free.size))
        )
        if not self._terrain.problem.stochastic:
            offsets[:2] = _JITTER * ~cube.discrete * rng.normal(size=(2, free.size))
        sites = self._visit(self.centre + offsets)
        if sites[0].ok and sites[1].ok:
            noise = float(np.sum((sites[0].residuals - sites[1].residuals) ** 2)) / 2
            self._noise = noise if math.isnan(self._noise) else (self._noise + noise) / 2
        elif not sites[0].ok and not sites[1].ok:
            self.centre = (self.centre + self.best.unit) / 2
        return [site for site in sites if site.ok]

    def _visit(self, units: Array) -> list[Site]:
        cube = self._terrain.cube
        sites = self._terrain.visit(np.clip(units, cube.low, cube.high))
        self.best = min([self.best, *sites], key=lambda site: site.loss)
        return sites

    def _regression(self) -> tuple[Plane, float]:
        """The plane through the runs, those far from the cloud counting less, and its mean miss."""
        offsets = np.array([(site.unit - self.centre)[self._free] for site in self._sites])
        residuals = np.array([site.residuals for site in self._sites])
        dimension = offsets.shape[1]
        grain = self._terrain.cube.grain(self.best.point)[self._free]
        metric = np.linalg.inv(self._covariance + np.diag(grain**2 + 1e-18))
        distances = ((offsets @ metric) * offsets).sum(axis=1) / dimension
        weights = 1 / (1 + distances[:, None] / 3)
        design = weights * np.column_stack([np.ones(len(offsets)), offsets])
        fitted = np.linalg.lstsq(design, weights * residuals, rcond=1e-10)[0]
        misses = float(np.sum((weights * residuals - design @ fitted) ** 2))
        freedom = float(np.sum(weights**2)) * (1 - (dimension + 1) / len(offsets))
        return Plane(fitted[0], fitted[1:].T), misses / freedom

    def _step(self, plane: Plane) -> Array:
        terrain, cube, free = self._terrain, self._terrain.cube, self._free
        normals, room = constraint_walls(terrain, self.centre, free)
        region = Region(
            (1 + math.sqrt(free.sum())) * np.sqrt(self._covariance.diagonal()),
            0.8 * np.minimum(cube.low - self.centre, 0.0)[free],
            0.8 * np.maximum(cube.high - self.centre, 0.0)[free],
            normals[:, free],
            0.8 * np.maximum(room, 0.0),
        )
        step, aim = best_step(terrain, plane, region, np.zeros(free.sum())), self.centre.copy()
        aim[free] += step
        allowed = restored(terrain, aim, np.where(free & ~cube.discrete, 1.0, 0.0))
        self.centre = self.centre if allowed is None else allowed
        return step

    def _reshape(self, slopes: Array, moved: float, misfit: float) -> None:
        """Stay wide enough to cover the last step, and narrow until a plane fits."""
        noise = misfit if math.isnan(self._noise) else min(self._noise, misfit)
        if misfit > 2 * noise + moved:
            self._widest *= 0.75
        signal = max(_SIGNAL * noise / math.sqrt(len(self._sites)), moved / (2 * len(slopes.T)))
        values, vectors = np.linalg.eigh(slopes.T @ slopes)
        variances = 1 / (np.abs(values) / (signal + 1e-200) + self._widest**-2)
        self._covariance = 0.3 * self._covariance + 0.7 * (vectors * variances) @ vectors.T
