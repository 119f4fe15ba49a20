"""Tell noise and rounding from the shape of the model."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._search.terrain import Noise, Site, Terrain
from calibrant.series import Array

_RUNS, _ORDER, _SPACING = 6, 4, 1e-3
_NOISY = 2e-3


def is_noisy(terrain: Terrain) -> bool:
    """Whether chance plays so large a part that single runs cannot be compared."""
    noise, best = terrain.noise, terrain.best
    return noise.random and best is not None and noise.loss > _NOISY * terrain.size(best.loss)


def measure_noise(terrain: Terrain, site: Site, axes: Array, rng: Generator) -> Noise:
    """From a few runs on a short line through a site; after Moré and Wild (2011).

    High differences remove all that is smooth. A stochastic model is simply run again.
    """
    if terrain.problem.stochastic:
        repeats = terrain.run([site.point] * _RUNS)
        return replace(_roughness(terrain, repeats, 1, rng), random=True)
    for spacing in (_SPACING, 10 * _SPACING):
        sites = _line(terrain, site, spacing * axes, _RUNS, rng)
        if len({each.loss for each in sites}) > 2:
            break
    noise = _roughness(terrain, sites, _ORDER, rng)
    if noise.loss < 0.1 * _NOISY * terrain.size(site.loss):
        return noise
    # Kinks, poles and rounding vanish on a fine enough scale. Chance does not.
    close = _roughness(terrain, _line(terrain, site, 1e-8 * axes, 4, rng), 2, rng)
    return replace(noise, random=close.residuals > 0.02 * noise.residuals)


def _line(terrain: Terrain, site: Site, spacing: Array, count: int, rng: Generator) -> list[Site]:
    """Evenly spaced runs. The site itself is left out, as it was chosen for its luck."""
    cube, dimension = terrain.cube, site.unit.size
    reach = count * np.maximum(spacing, cube.grain(site.point)) * ~cube.discrete
    for _ in range(20):
        line = reach * rng.uniform(0.5, 1, dimension) * rng.choice([-1, 1], dimension)
        line[(site.unit + line < cube.low) | (site.unit + line > cube.high)] *= -1
        if terrain.allows(site.unit + line):
            break
    return terrain.visit(site.unit + np.outer(np.arange(1, count + 1) / count, line), site)


def _roughness(terrain: Terrain, sites: list[Site], order: int, rng: Generator) -> Noise:
    """What is left of the residuals once a polynomial of degree `order` - 1 is taken out."""
    places = [i for i, site in enumerate(sites) if site.ok]
    if len(places) <= order:
        return Noise()
    residuals = np.array([sites[i].residuals for i in places])
    basis = np.linalg.qr(np.vander(np.array(places, dtype=float), order), mode="complete")[0]
    rough = basis[:, order:].T @ residuals
    # The loss of so few runs would be a poor guide, so their noise is reused with other signs.
    signs = [1, *rng.choice([-1, 1], (3, rough.shape[1]))]
    level = residuals.mean(axis=0)
    swings = [
        (terrain.loss_of(level + sign * row) - terrain.loss_of(level - sign * row)) / 2
        for row in rough
        for sign in signs
    ]
    swing = math.hypot(*filter(math.isfinite, swings)) / math.sqrt(len(swings))
    if order == 1:
        swing = max(swing, float(np.std([sites[i].loss for i in places], ddof=1)))
    return Noise(float(np.linalg.norm(rough)) / math.sqrt(len(rough)), swing)
