"""A Student-t mixture proposal, with a component for each mode of the posterior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.random import Generator

from calibrant.series import Array

_DEFENSIVE_WEIGHT = 0.02  # of the prior: a defensive mixture (Hesterberg, 1995); heuristic value
# Heuristics; benchmarks/posteriors.py measures them together.
_MIN_WEIGHT = 0.05  # of a component
_DEGREES_OF_FREEDOM = 5  # an independence proposal needs heavier tails than its target
_OVERLAP = 4  # squared Mahalanobis distance, plus half the dimension
_PRIOR_DRAWS = 2.0  # for each dimension: the weight of the old covariance in an adaptation


@dataclass(frozen=True, eq=False)
class Component:
    """A location, a scale matrix and an unnormalised mixture `weight`."""

    mean: Array
    covariance: Array
    weight: float = 1.0

    @cached_property
    def _eigen(self) -> tuple[Array, Array]:
        variances, eigenvectors = np.linalg.eigh(self.covariance)
        return np.sqrt(np.maximum(variances, 1e-15 * variances[-1] + 1e-28)), eigenvectors

    @cached_property
    def root(self) -> Array:
        """The symmetric square root of the covariance."""
        deviations, eigenvectors = self._eigen
        return (eigenvectors * deviations) @ eigenvectors.T

    @property
    def log_volume(self) -> float:
        """Half the log determinant of the covariance."""
        return float(np.log(self._eigen[0]).sum())

    def mahalanobis_squared(self, z: Array) -> Array:
        """The squared Mahalanobis distance of each row."""
        deviations, eigenvectors = self._eigen
        squares: Array = (((z - self.mean) @ eigenvectors / deviations) ** 2).sum(axis=-1)
        return squares

    def overlaps(self, other: "Component") -> bool:
        """Whether the two are so close that a random walk passes easily between them."""
        both = Component(self.mean, self.covariance + other.covariance)
        return bool(both.mahalanobis_squared(other.mean) < _OVERLAP + self.mean.size / 2)


@dataclass(frozen=True, eq=False)
class StudentMixture:
    """A mixture of multivariate t distributions, with the prior as a defensive component."""

    components: Sequence[Component]

    @cached_property
    def _weights(self) -> Array:
        weights = np.array([component.weight for component in self.components])
        weights = np.maximum(weights / weights.sum(), _MIN_WEIGHT)
        return np.asarray(weights / weights.sum())

    def increments(self, count: int, rng: Generator) -> Array:
        """Symmetric random-walk increments: normal, with the covariance of a random component."""
        return self._offsets(count, rng)[1]

    def draw(self, count: int, rng: Generator, *, heavy_tails: bool = True) -> Array:
        """Draws from the mixture; without `heavy_tails`, from its normal counterpart."""
        means, offsets = self._offsets(count, rng)
        if not heavy_tails:
            return means + offsets
        z = means + offsets * np.sqrt(
            _DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1))
        )
        from_prior = rng.random((count, 1)) < _DEFENSIVE_WEIGHT
        return np.where(from_prior, rng.standard_normal(z.shape), z)

    def log_density(self, z: Array) -> Array:
        """The log density of `draw`."""
        prior = -((z**2).sum(axis=1) + z.shape[1] * math.log(2 * math.pi)) / 2
        components = np.logaddexp.reduce(self._log_densities(z), axis=0)
        density: Array = np.logaddexp(
            math.log(_DEFENSIVE_WEIGHT) + prior, math.log(1 - _DEFENSIVE_WEIGHT) + components
        )
        return density

    def adapted(self, z: Array, weights: Array, ess: float, scale: float) -> Self:
        """The mixture refitted to weighted draws whose effective sample size is `ess`.

        It is one hard-assignment EM step. Each covariance is shrunk towards the old one times
        `scale` squared, so that a small sample does no harm.
        """
        nearest, prior_ess = self._log_densities(z).argmax(axis=0), _PRIOR_DRAWS * z.shape[1]
        components = []
        for number, component in enumerate(self.components):
            own, own_weights = z[nearest == number], weights[nearest == number]
            weight = float(own_weights.sum() / weights.sum())
            if weight * ess < 1:
                components.append(Component(component.mean, component.covariance, weight))
                continue
            gain = weight * ess / (weight * ess + prior_ess)
            empirical = np.atleast_2d(np.cov(own, rowvar=False, aweights=own_weights, bias=True))
            # Heuristic inflation, as short chains underestimate the tails.
            empirical *= 1 + 2 / math.sqrt(weight * ess + 2)
            mean = component.mean + math.sqrt(gain) * (
                np.average(own, 0, own_weights) - component.mean
            )
            covariance = gain * empirical + (1 - gain) * scale**2 * component.covariance
            components.append(Component(mean, covariance, weight))
        return type(self)(_merge_overlapping(components))

    def _offsets(self, count: int, rng: Generator) -> tuple[Array, Array]:
        picks = np.searchsorted(np.cumsum(self._weights)[:-1], rng.random(count))
        normal = rng.standard_normal((count, self.components[0].mean.size))
        for number, component in enumerate(self.components):
            normal[picks == number] = normal[picks == number] @ component.root
        return np.array([component.mean for component in self.components])[picks], normal

    def _log_densities(self, z: Array) -> Array:
        size = z.shape[1]
        power = (_DEGREES_OF_FREEDOM + size) / 2
        log_norm = math.lgamma(power) - math.lgamma(_DEGREES_OF_FREEDOM / 2)
        log_norm -= size / 2 * math.log(_DEGREES_OF_FREEDOM * math.pi)
        return np.array(
            [
                math.log(weight) + log_norm - component.log_volume
                - power * np.log1p(component.mahalanobis_squared(z) / _DEGREES_OF_FREEDOM)
                for component, weight in zip(self.components, self._weights, strict=True)
            ]
        )  # fmt: skip


def _merge_overlapping(components: Sequence[Component]) -> list[Component]:
    """The components by falling weight, with overlapping ones merged by moment matching."""
    kept: list[Component] = []
    for component in sorted(components, key=lambda each: -each.weight):
        match = next((i for i, other in enumerate(kept) if other.overlaps(component)), None)
        if match is None:
            kept.append(component)
        elif component.weight:
            kept[match] = _merged(kept[match], component)
    return kept


def _merged(a: Component, b: Component) -> Component:
    fraction, offset = b.weight / (a.weight + b.weight), b.mean - a.mean
    within = (1 - fraction) * a.covariance + fraction * b.covariance
    between = fraction * (1 - fraction) * np.outer(offset, offset)
    return Component(a.mean + fraction * offset, within + between, a.weight + b.weight)
