"""CMA-ES (Hansen and Ostermeier 2001) by the `cmaes` package, a generation at a time."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.random import Generator

from calibrant.series import Array

_MIN_POPULATION = 6  # heuristic
_BOX_MARGIN = 0.05  # the box transformation is quadratic this close to a bound; heuristic


def default_population(dimension: int) -> int:
    """The population size lambda = 4 + floor(3 ln n); Hansen (2016), equation 48."""
    return max(_MIN_POPULATION, 4 + int(3 * math.log(dimension)))


class CmaStrategy:
    """Unconstrained CMA-ES from N(mean, sigma² covariance), told only the order of its samples."""

    def __init__(
        self,
        mean: Array,
        sigma: float,
        population: int,
        rng: Generator,
        covariance: Array | None = None,
    ) -> None:
        from cmaes import CMA  # on first use, as it imports scipy.stats, which takes a second

        seed = int(rng.integers(2**31))
        self._cma = CMA(mean, sigma, seed=seed, population_size=population, cov=covariance)

    @property
    def mean(self) -> Array:
        """The mean of the search distribution."""
        return np.asarray(self._cma.mean)

    def whiten(self, samples: Array) -> Array:
        """The rows in coordinates in which the search distribution is the standard normal."""
        vectors, deviations = self._axes()
        whitened: Array = (samples - self.mean) @ vectors / deviations
        return whitened

    def colour(self, whitened: Array) -> Array:
        """The inverse of `whiten`."""
        vectors, deviations = self._axes()
        samples: Array = self.mean + (whitened * deviations) @ vectors.T
        return samples

    def ask(self) -> Array:
        """Sample a generation; a row a sample."""
        return np.array([self._cma.ask() for _ in range(self._cma.population_size)])

    def tell(self, samples: Array, order: Iterable[int]) -> None:
        """Update the distribution. `order` lists the rows of `samples`, best first."""
        with np.errstate(all="ignore"):
            self._cma.tell([(samples[i], float(rank)) for rank, i in enumerate(order)])

    def should_stop(self) -> bool:
        """Whether the distribution has collapsed, diverged or become ill-conditioned."""
        return bool(self._cma.should_stop())

    def _axes(self) -> tuple[Array, Array]:
        # The package has no public view of its covariance; a test guards these two names.
        vectors, roots = self._cma._eigen_decomposition()
        return vectors, np.maximum(self._cma._sigma * roots, 1e-150)


def to_box(genotype: Array) -> Array:
    """The linear-quadratic box transformation, from all real numbers onto [0, 1].

    It reflects at the bounds with quadratic turns, so that an optimum on a bound is a smooth one.
    """
    width = 1 + 2 * _BOX_MARGIN
    x = width - np.abs(width - (genotype + _BOX_MARGIN) % (2 * width))
    inner = np.where(x < 2 * _BOX_MARGIN, x**2 / (4 * _BOX_MARGIN), x - _BOX_MARGIN)
    return np.where(x > 1, 1 - (width - x) ** 2 / (4 * _BOX_MARGIN), inner)


def from_box(unit: Array) -> Array:
    """A right inverse of `to_box`."""
    unit, margin = np.clip(unit, 0.0, 1.0), _BOX_MARGIN
    inner = np.where(unit < margin, np.sqrt(4 * margin * unit) - margin, unit)
    return np.where(unit > 1 - margin, 1 + margin - np.sqrt(4 * margin * (1 - unit)), inner)
