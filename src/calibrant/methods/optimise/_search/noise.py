"""Tell noise and rounding from the shape of the model."""

import math

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._search.terrain import Noise, Site, Terrain
from calibrant.problem.series import Array

_RUNS, _ORDER, _SPACING = 6, 4, 1e-3
_NOISY = 2e-3


def is_noisy(terrain: Terrain) -> bool:
    """Whether single runs are too unsteady to be compared."""
    return bool(terrain.best and terrain.noise.loss > _NOISY * terrain.size(terrain.best.loss))


def measure_noise(terrain: Terrain, site: Site, axes: Array, rng: Generator) -> Noise:
    """From a few runs on a short line through a site; after Moré and Wild (2011).

    High differences remove all that is smooth. A stochastic model is simply run again.
    """
    if terrain.problem.stochastic:
        return _differences(terrain.run([site.point] * (_RUNS - 1)), order=1)
    cube = terrain.cube
    for spacing in (_SPACING, 10 * _SPACING):
        reach = spacing * _RUNS * axes * ~cube.discrete
        for _ in range(20):
            line = reach * rng.uniform(0.5, 1, axes.size) * rng.choice([-1, 1], axes.size)
            line[(site.unit + line < cube.low) | (site.unit + line > cube.high)] *= -1
            if terrain.allows(site.unit + line):
                break
        # The site itself is left out: it was chosen for its luck.
        sites = terrain.visit(site.unit + np.outer(np.arange(1, _RUNS + 1) / _RUNS, line), site)
        if len({each.loss for each in sites}) > 2:
            break
    return _differences(sites, _ORDER)


def _differences(sites: list[Site], order: int) -> Noise:
    """What is left of the runs once a polynomial of degree `order` - 1 is taken out."""
    places = [i for i, site in enumerate(sites) if site.ok]
    if len(places) <= order:
        return Noise()
    basis = np.linalg.qr(np.vander(np.array(places, dtype=float), order), mode="complete")[0]
    rough = basis[:, order:].T / math.sqrt(len(places) - order)
    return Noise(
        float(np.linalg.norm(rough @ np.array([sites[i].residuals for i in places]))),
        float(np.linalg.norm(rough @ np.array([sites[i].loss for i in places]))),
    )
