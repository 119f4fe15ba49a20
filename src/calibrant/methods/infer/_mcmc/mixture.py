"""A rough picture of the posterior: a bell for each of its peaks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.random import Generator

from calibrant.series import Array

_FROM_PRIOR = 0.02  # of the draws, so that no place is out of reach
_LEAST_SHARE = 0.05
_DEGREES = 5  # of the bells' Student's t: a proposal needs heavier tails than its target


@dataclass(frozen=True, eq=False)
class Component:
    """One peak, with its `share` of the whole."""

    mean: Array
    covariance: Array
    share: float = 1.0

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        variances, directions = np.linalg.eigh(self.covariance)
        return np.sqrt(np.maximum(variances, 1e-15 * variances[-1] + 1e-28)), directions

    @cached_property
    def root(self) -> Array:
        """Standard normal rows times this have the covariance. It is symmetric, and so unique."""
        widths, directions = self._axes
        return (directions * widths) @ directions.T

    @property
    def log_volume(self) -> float:
        """The logarithm of the product of its widths."""
        return float(np.log(self._axes[0]).sum())

    def distances(self, z: Array) -> Array:
        """The squared Mahalanobis distance of each place."""
        widths, directions = self._axes
        squares: Array = (((z - self.mean) @ directions / widths) ** 2).sum(axis=-1)
        return squares

    def touches(self, other: "Component") -> bool:
        """Whether a walk would pass from one to the other with ease."""
        both = Component(self.mean, self.covariance + other.covariance)
        return bool(both.distances(other.mean) < 4 + self.mean.size / 2)


@dataclass(frozen=True, eq=False)
class StudentMixture:
    """A mixture of Student's t, with a little of the prior."""

    components: Sequence[Component]

    @cached_property
    def _shares(self) -> Array:
        shares = np.array([component.share for component in self.components])
        shares = np.maximum(shares / shares.sum(), _LEAST_SHARE)
        return np.asarray(shares / shares.sum())

    def steps(self, count: int, rng: Generator) -> Array:
        """Normal steps in the shape of one bell or another, which is symmetric about 0."""
        return self._offsets(count, rng)[1]

    def draw(self, count: int, rng: Generator, *, wide: bool = True) -> Array:
        """Places with the density of `log_density`; unless `wide`, from plain normal bells."""
        means, offsets = self._offsets(count, rng)
        if not wide:
            return means + offsets
        z = means + offsets * np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1)))
        anywhere = rng.random((count, 1)) < _FROM_PRIOR
        return np.where(anywhere, rng.standard_normal(z.shape), z)

    def log_density(self, z: Array) -> Array:
        """Of `draw`."""
        prior = -((z**2).sum(axis=1) + z.shape[1] * math.log(2 * math.pi)) / 2
        components = np.logaddexp.reduce(self._parts(z), axis=0)
        density: Array = np.logaddexp(
            math.log(_FROM_PRIOR) + prior, math.log(1 - _FROM_PRIOR) + components
        )
        return density

    def refitted(self, z: Array, weights: Array, ess: float, stretch: float) -> Self:
        """The outline after seeing weighted draws that are `ess` so many independent ones.

        Each bell moves towards the draws that are nearest to it, from its old shape times
        `stretch`. That shape counts as a few draws, so that a short look does no harm.
        """
        nearest, old_worth = self._parts(z).argmax(axis=0), 2.0 * z.shape[1]
        components = []
        for number, component in enumerate(self.components):
            own, parts = z[nearest == number], weights[nearest == number]
            share = float(parts.sum() / weights.sum())
            if share * ess < 1:
                components.append(Component(component.mean, component.covariance, share))
                continue
            trust = share * ess / (share * ess + old_worth)
            seen = np.atleast_2d(np.cov(own, rowvar=False, aweights=parts, bias=True))
            seen *= 1 + 2 / math.sqrt(share * ess + 2)  # a short look misses the tails
            mean = component.mean + math.sqrt(trust) * (np.average(own, 0, parts) - component.mean)
            covariance = trust * seen + (1 - trust) * stretch**2 * component.covariance
            components.append(Component(mean, covariance, share))
        return type(self)(_distinct(components))

    def _offsets(self, count: int, rng: Generator) -> tuple[Array, Array]:
        picks = np.searchsorted(np.cumsum(self._shares)[:-1], rng.random(count))
        normal = rng.standard_normal((count, self.components[0].mean.size))
        for number, component in enumerate(self.components):
            normal[picks == number] = normal[picks == number] @ component.root
        return np.array([component.mean for component in self.components])[picks], normal

    def _parts(self, z: Array) -> Array:
        size = z.shape[1]
        power = (_DEGREES + size) / 2
        height = math.lgamma(power) - math.lgamma(_DEGREES / 2)
        height -= size / 2 * math.log(_DEGREES * math.pi)
        return np.array(
            [
                math.log(share) + height - component.log_volume
                - power * np.log1p(component.distances(z) / _DEGREES)
                for component, share in zip(self.components, self._shares, strict=True)
            ]
        )  # fmt: skip


def _distinct(components: Sequence[Component]) -> list[Component]:
    """The bells, the largest first, with those that touch made into one."""
    kept: list[Component] = []
    for component in sorted(components, key=lambda each: -each.share):
        twin = next((i for i, other in enumerate(kept) if other.touches(component)), None)
        if twin is None:
            kept.append(component)
        elif component.share:
            kept[twin] = _merged(kept[twin], component)
    return kept


def _merged(a: Component, b: Component) -> Component:
    part, apart = b.share / (a.share + b.share), b.mean - a.mean
    within = (1 - part) * a.covariance + part * b.covariance
    between = part * (1 - part) * np.outer(apart, apart)
    return Component(a.mean + part * apart, within + between, a.share + b.share)
