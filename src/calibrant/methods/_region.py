"""The search region: a box that may move and shrink within the parameters' hard limits."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calibrant.errors import StudyError, listing, suggestion
from calibrant.problem.elements import Elements
from calibrant.problem.prior import Prior
from calibrant.problem.space import Space
from calibrant.series import Array

_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Region:
    """The box from `lower` to `upper`, inside the hard limits `floor` to `ceiling`.

    `unordered` marks choices. `priors` has, by coordinate, a prior and its truncation bounds.
    `arrays` has those with a joint normal prior, and the bounds to which their draws are clipped.
    """

    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    logarithmic: NDArray[np.bool_]
    discrete: NDArray[np.bool_]
    unordered: NDArray[np.bool_]
    priors: Mapping[int, tuple[Prior, float, float]] = field(default_factory=dict)
    arrays: Sequence[tuple[slice, Elements, Array, Array]] = ()

    @classmethod
    def of(cls, space: Space, *, priors: bool = False) -> Self:
        """The bounds of the free parameters."""
        floor, ceiling = space.hard_bounds
        unordered = np.zeros(space.dimension, dtype=bool)
        marginals: dict[int, tuple[Prior, float, float]] = {}
        for name, own in space.slices.items():
            p = space.parameters[name]
            unordered[own] = p.choices is not None
            if priors and p.prior:
                marginals |= dict.fromkeys(range(own.start, own.stop), (p.prior, *p.given_bounds))
        floor = np.where(space.logarithmic, np.maximum(floor, _TINY), floor)
        return cls(
            space.lower,
            space.upper,
            np.where(space.discrete, np.ceil(floor), floor),
            np.where(space.discrete, np.floor(ceiling), ceiling),
            space.logarithmic,
            space.discrete,
            unordered,
            marginals,
            [(own, e, e.lower, e.upper) for e, own in space.normal_arrays if priors],
        )

    @property
    def dimension(self) -> int:
        """How many coordinates a point has."""
        return self.lower.size

    @property
    def width(self) -> Array:
        """Each range's length on its own scale."""
        return self.scaled(self.upper) - self.scaled(self.lower)

    def scaled(self, point: ArrayLike) -> Array:
        """Logarithms of the coordinates that are on a log scale; the others as they are."""
        scaled = np.array(point, dtype=float)
        scaled[..., self.logarithmic] = np.log(scaled[..., self.logarithmic])
        return scaled

    def unscaled(self, scaled: ArrayLike) -> Array:
        """The inverse of `scaled`, with integers rounded, and clipped to the hard limits."""
        with np.errstate(over="ignore"):
            point = self._untransformed(np.array(scaled, dtype=float))
        np.clip(point, self.floor, self.ceiling, out=point)
        return point

    def at(self, position: Array, parts: ArrayLike = 1) -> Array:
        """Inverse-transform sampling: the points at the quantiles `position / parts`."""
        origin, width = self._origin_and_width
        point = self._untransformed(origin + position * (width / np.asarray(parts)))
        np.minimum(np.maximum(point, self.lower), self.upper, out=point)  # quicker than np.clip
        for i, (prior, low, high) in self.priors.items():
            quantiles = np.clip(position / np.asarray(parts), 1e-12, 1 - 1e-12)[..., i]
            below, above = prior.distribution.cdf([low - 1e-9 if prior.discrete else low, high])
            if below < above:  # else the range is a point, or lies where the prior has no weight
                drawn = prior.distribution.ppf(below + quantiles * (above - below))
                point[..., i] = np.clip(drawn, low, high)
        for own, elements, lows, highs in self.arrays:
            unit = (position / np.asarray(parts))[..., own]
            point[..., own] = np.clip(elements.from_prior(unit), lows, highs)
        return point

    def to_unit(self, point: Array) -> Array:
        """A point's coordinates in the unit cube, without regard to the priors."""
        origin, width = self._origin_and_width
        unit: Array = (self.scaled(point) - origin) / width
        return unit

    def around(self, points: Array, margin: Array) -> Self:
        """The bounding box of the points, with a margin on each side. Choices all stay open."""
        scaled = self.scaled(points)
        lower = np.where(self.unordered, self.lower, self.unscaled(scaled.min(axis=0) - margin))
        upper = np.where(self.unordered, self.upper, self.unscaled(scaled.max(axis=0) + margin))
        priors = {i: (prior, lower[i], upper[i]) for i, (prior, _, _) in self.priors.items()}
        arrays = [(own, elements, lower[own], upper[own]) for own, elements, _, _ in self.arrays]
        return dataclasses.replace(self, lower=lower, upper=upper, priors=priors, arrays=arrays)

    def _untransformed(self, scaled: Array) -> Array:
        """Undo the log scale and round, in place. It is called for every genome that is decoded."""
        any_logarithmic, any_discrete = self._kinds
        if any_logarithmic:
            np.exp(scaled, out=scaled, where=self.logarithmic)
        if any_discrete:
            np.rint(scaled, out=scaled, where=self.discrete)
        return scaled

    @cached_property
    def _kinds(self) -> tuple[bool, bool]:
        return bool(self.logarithmic.any()), bool(self.discrete.any())

    @cached_property
    def _origin_and_width(self) -> tuple[Array, Array]:
        margin = 0.5 * self.discrete  # so that the end values are as likely as the others
        origin = self.scaled(self.lower - margin)
        return origin, self.scaled(self.upper + margin) - origin


def check_names(option: str, given: Any, space: Space) -> None:
    """Refuse an option that is a table by parameter, and names one that is not free."""
    for name in given if isinstance(given, dict) else ():
        if name not in space.names:
            raise StudyError(
                f'{option}: "{name}" is not a free parameter. There are: '
                f"{listing(space.names)}.{suggestion(name, space.names)}"
            )
