"""A population of Markov chains on a density that is cheap, and takes many points at once."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._mcmc.chains import OPTIMAL_SCALE
from calibrant.methods.infer._mcmc.mixture import Component, StudentMixture
from calibrant.methods.infer._surrogate import constants
from calibrant.series import Array

_JUMP_RATE = 0.1  # of differential-evolution moves with a factor of 1; ter Braak (2006)
# Heuristics.
_INDEPENDENT_RATE = 0.4  # of proposals come from the Student-t fit
_MIN_STEP, _MAX_STEP = 0.1, 1.5  # of the log-uniform multiplier of the optimal factor
_STRAGGLER = 8.0  # plus the dimension: the deficit in log density at which a walker is reseated
_RESEAT_EVERY = 4  # sweeps of the burn-in
_MAX_BLOCKS = 10  # of it, while the median log density still climbs
_MASS_DRAWS = 2000


class Walkers:
    """Walkers at the rows of `z`, each half of which moves by proposals made from the other.

    The proposals are those of differential evolution (ter Braak, 2006), and independence
    proposals from a Student-t fit.
    """

    def __init__(self, z: Array, log_density: Callable[[Array], Array], rng: Generator) -> None:
        self.z, self._log_density, self._rng = z.copy(), log_density, rng
        self.log_densities = log_density(self.z)

    @property
    def component(self) -> Component:
        """Their mean and covariance."""
        return _moments(self.z)

    def burn_in(self, blocks: int = 1) -> None:
        """Move to the density's typical set in so many blocks or more, and reseat stragglers."""
        dimension = self.z.shape[1]
        for block in range(1, _MAX_BLOCKS + 1):
            sweeps = constants.SWEEPS + constants.SWEEPS_PER_DIMENSION * dimension
            for sweep in range(sweeps):
                if sweep == sweeps // 2:
                    halfway = np.median(self.log_densities)
                self.sweep()
                if sweep % _RESEAT_EVERY == _RESEAT_EVERY - 1:
                    self._reseat()
            is_climbing = np.median(self.log_densities) > halfway + 0.25 * math.sqrt(dimension)
            if block >= blocks and not is_climbing:
                return

    def sweep(self) -> None:
        """One Metropolis-Hastings step of each walker."""
        rng, (count, dimension) = self._rng, self.z.shape
        halves = np.array_split(rng.permutation(count), 2)
        for rows, others in (halves, halves[::-1]):
            here, pool, size = self.z[rows], self.z[others], len(rows)
            first, second = rng.integers(len(pool), size=(2, size))
            factors = (
                np.exp(rng.uniform(math.log(_MIN_STEP), math.log(_MAX_STEP), size)) * OPTIMAL_SCALE
            )
            factors = np.where(rng.random(size) < _JUMP_RATE, 1, factors / math.sqrt(2 * dimension))
            proposed = here + factors[:, None] * (pool[first] - pool[second])
            fit, independent = (
                StudentMixture([_moments(pool)]),
                rng.random(size) < _INDEPENDENT_RATE,
            )
            proposed[independent] = fit.draw(int(independent.sum()), rng)
            hastings = np.where(independent, fit.log_density(here) - fit.log_density(proposed), 0)
            found, current = self._log_density(proposed), self.log_densities[rows]
            accepted = found + hastings + rng.standard_exponential(size) > current
            self.z[rows[accepted]] = proposed[accepted]
            self.log_densities[rows[accepted]] = found[accepted]

    def log_mass(self) -> float:
        """The logarithm of the density's integral, by importance sampling."""
        fit = StudentMixture([self.component])
        draws = fit.draw(_MASS_DRAWS, self._rng)
        ratios = self._log_density(draws) - fit.log_density(draws)
        return float(np.logaddexp.reduce(ratios)) - math.log(_MASS_DRAWS)

    def _reseat(self) -> None:
        finite = self.log_densities[np.isfinite(self.log_densities)]
        if finite.size:
            is_low = self.log_densities < np.median(finite) - _STRAGGLER - self.z.shape[1]
            donors = self._rng.choice(np.flatnonzero(~is_low), int(is_low.sum()))
            self.z[is_low], self.log_densities[is_low] = self.z[donors], self.log_densities[donors]


def _moments(z: Array) -> Component:
    covariance = np.atleast_2d(np.cov(z, rowvar=False))
    return Component(z.mean(axis=0), covariance + 1e-24 * np.eye(len(covariance)))
