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

    def distances(self, places: Array) -> Array:
        """The squared Mahalanobis distance of each place."""
        widths, directions = self._axes
        squares: Array = (((places - self.mean) @ directions / widths) ** 2).sum(axis=-1)
        return squares

    def touches(self, other: "Component") -> bool:
        """Whether a walk would pass from one to the other with ease."""
        both = Component(self.mean, self.covariance + other.covariance)
        return bool(both.distances(other.mean) < 4 + self.mean.size / 2)


@dataclass(frozen=True, eq=False)
class StudentMixture:
    """A mixture of Student's t, with a little of the prior."""

    bells: Sequence[Component]

    @cached_property
    def _shares(self) -> Array:
        shares = np.array([bell.share for bell in self.bells])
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
        places = means + offsets * np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1)))
        anywhere = rng.random((count, 1)) < _FROM_PRIOR
        return np.where(anywhere, rng.standard_normal(places.shape), places)

    def log_density(self, places: Array) -> Array:
        """Of `draw`."""
        prior = -((places**2).sum(axis=1) + places.shape[1] * math.log(2 * math.pi)) / 2
        bells = np.logaddexp.reduce(self._parts(places), axis=0)
        density: Array = np.logaddexp(
            math.log(_FROM_PRIOR) + prior, math.log(1 - _FROM_PRIOR) + bells
        )
        return density

    def refitted(self, places: Array, weights: Array, worth: float, stretch: float) -> Self:
        """The outline after seeing weighted draws that are `worth` so many independent ones.

        Each bell moves towards the draws that are nearest to it, from its old shape times
        `stretch`. That shape counts as a few draws, so that a short look does no harm.
        """
        nearest, old_worth = self._parts(places).argmax(axis=0), 2.0 * places.shape[1]
        bells = []
        for number, bell in enumerate(self.bells):
            own, parts = places[nearest == number], weights[nearest == number]
            share = float(parts.sum() / weights.sum())
            if share * worth < 1:
                bells.append(Component(bell.mean, bell.covariance, share))
                continue
            trust = share * worth / (share * worth + old_worth)
            seen = np.atleast_2d(np.cov(own, rowvar=False, aweights=parts, bias=True))
            seen *= 1 + 2 / math.sqrt(share * worth + 2)  # a short look misses the tails
            mean = bell.mean + math.sqrt(trust) * (np.average(own, 0, parts) - bell.mean)
            covariance = trust * seen + (1 - trust) * stretch**2 * bell.covariance
            bells.append(Component(mean, covariance, share))
        return type(self)(_distinct(bells))

    def _offsets(self, count: int, rng: Generator) -> tuple[Array, Array]:
        picks = np.searchsorted(np.cumsum(self._shares)[:-1], rng.random(count))
        normal = rng.standard_normal((count, self.bells[0].mean.size))
        for number, bell in enumerate(self.bells):
            normal[picks == number] = normal[picks == number] @ bell.root
        return np.array([bell.mean for bell in self.bells])[picks], normal

    def _parts(self, places: Array) -> Array:
        size = places.shape[1]
        power = (_DEGREES + size) / 2
        height = math.lgamma(power) - math.lgamma(_DEGREES / 2)
        height -= size / 2 * math.log(_DEGREES * math.pi)
        return np.array(
            [
                math.log(share) + height - bell.log_volume
                - power * np.log1p(bell.distances(places) / _DEGREES)
                for bell, share in zip(self.bells, self._shares, strict=True)
            ]
        )  # fmt: skip


def _distinct(bells: Sequence[Component]) -> list[Component]:
    """The bells, the largest first, with those that touch made into one."""
    kept: list[Component] = []
    for bell in sorted(bells, key=lambda each: -each.share):
        twin = next((i for i, other in enumerate(kept) if other.touches(bell)), None)
        if twin is None:
            kept.append(bell)
        elif bell.share:
            kept[twin] = _merged(kept[twin], bell)
    return kept


def _merged(a: Component, b: Component) -> Component:
    part, apart = b.share / (a.share + b.share), b.mean - a.mean
    within = (1 - part) * a.covariance + part * b.covariance
    between = part * (1 - part) * np.outer(apart, apart)
    return Component(a.mean + part * apart, within + between, a.share + b.share)
