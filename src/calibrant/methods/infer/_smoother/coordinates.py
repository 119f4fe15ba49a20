"""The coordinates in which the members are updated."""

import numpy as np
from numpy.random import Generator

from calibrant.problem.space import Space
from calibrant.series import Array

_MAX_SCORE = 6.0  # a normal score beyond this is on the bound, from where no update returns


class NormalCoordinates:
    """A map, coordinate by coordinate, under which the prior is multivariate normal.

    A normal prior keeps its own coordinates, log10 on a log scale, and is clipped to its bounds.
    Any other prior is replaced by its normal scores (Gaussian anamorphosis), so its bounds hold.
    """

    def __init__(self, space: Space) -> None:
        self._prior = prior = space.gaussian_prior
        normal = {name for names, _ in space.covariances for name in names}
        normal |= {n for n, e in space.arrays.items() if e.sd is not None or e.correlation}
        others = {name: space.parameters[name] for name in space.slices if name not in normal}
        self._others = Space(others) if others else None
        self._scored = np.zeros(space.dimension, dtype=bool)
        for name in others:
            self._scored[space.slices[name]] = True
        self._lower = np.where(self._scored, -_MAX_SCORE, prior.lower)
        self._upper = np.where(self._scored, _MAX_SCORE, prior.upper)

    def draw(self, count: int, rng: Generator, *, centred: bool = False) -> Array:
        """Draws from the prior, one a row. If `centred`, their mean has no sampling error."""
        draws = self._prior.draw(count, rng)
        draws[:, self._scored] = rng.standard_normal((count, int(self._scored.sum())))
        if centred:
            draws += np.where(self._scored, 0, self._prior.mean) - draws.mean(axis=0)
        return self.clip(draws)

    def clip(self, coordinates: Array) -> Array:
        """Move coordinates onto any bound that they are beyond, in place."""
        return np.clip(coordinates, self._lower, self._upper, out=coordinates)

    def on_bounds(self, coordinates: Array) -> float:
        """The share of the values that lie on a bound."""
        return float(((coordinates <= self._lower) | (coordinates >= self._upper)).mean())

    def of(self, points: Array) -> Array:
        """The coordinates of one point, or of one a row."""
        coordinates = self._prior.transform(points)
        if self._others:
            coordinates[..., self._scored] = self._others.to_normal(points[..., self._scored])
        return self.clip(coordinates)

    def points(self, coordinates: Array) -> Array:
        """The inverse of `of`."""
        points = self._prior.points(coordinates)
        if self._others:
            points[..., self._scored] = self._others.from_normal(coordinates[..., self._scored])
        return points
