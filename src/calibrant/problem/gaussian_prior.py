"""One multivariate normal prior over all the coordinates of a point."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from calibrant.errors import StudyError
from calibrant.numerics.correlation import CorrelationOperator, DenseCorrelation, Indices
from calibrant.series import Array

_MAX_ASYMMETRY = 1e-5  # of a correlation, as text files round; heuristic


@dataclass(frozen=True, eq=False)
class GaussianPrior:
    """N(`mean`, C) in transformed coordinates: log10 where `logarithmic`.

    C = S R S, with S = diag(`sd`). R is the identity, except in the `blocks`: each has the indices
    of some coordinates, and their correlation. C is never formed. `locations` has the indices of
    each correlated field, and where its elements lie, in correlation lengths. `bounds` are in the
    parameters' own units, and may be infinite.
    """

    mean: Array
    sd: Array
    logarithmic: NDArray[np.bool_]
    bounds: tuple[Array, Array]
    blocks: tuple[tuple[Indices, CorrelationOperator], ...] = ()
    locations: tuple[tuple[Indices, Array], ...] = ()

    @property
    def lower(self) -> Array:
        """The transformed lower bounds."""
        return self.transform(self.bounds[0])

    @property
    def upper(self) -> Array:
        """The transformed upper bounds."""
        return self.transform(self.bounds[1])

    def transform(self, points: ArrayLike) -> Array:
        """Points, one a row, in transformed coordinates."""
        return log10_where(self.logarithmic, points)

    def points(self, transformed: ArrayLike) -> Array:
        """The inverse of `transform`, clipped to the bounds."""
        points = np.array(transformed, dtype=np.float64)
        with np.errstate(over="ignore"):
            np.power(10.0, points, out=points, where=self.logarithmic)
        return np.clip(points, *self.bounds, out=points)

    def draw(self, count: int, rng: Generator) -> Array:
        """Draws, one a row, in transformed coordinates. They may lie outside the bounds."""
        draws, alone = np.empty((count, self.mean.size)), np.ones(self.mean.size, dtype=bool)
        for indices, correlation in self.blocks:
            draws[:, indices], alone[indices] = correlation.draw(count, rng), False
        draws[:, alone] = rng.standard_normal((count, int(alone.sum())))
        draws *= self.sd
        draws += self.mean
        return draws

    def times(self, matrix: Array) -> Array:
        """C @ matrix, for a vector, or a matrix with a row for each coordinate."""
        sd = self._column(matrix)
        return sd * self._by_block(sd * matrix, lambda block, rows: block.times(rows))

    def colour(self, matrix: Array) -> Array:
        """L @ matrix, where C = L L'."""
        return self._column(matrix) * self._by_block(matrix, lambda block, rows: block.colour(rows))

    def whiten(self, matrix: Array) -> Array:
        """The inverse of `colour`. So |whiten(x - mean)|^2 is the squared Mahalanobis distance."""
        return self._by_block(matrix / self._column(matrix), lambda block, rows: block.whiten(rows))

    def with_sd(self, sd: ArrayLike) -> Self:
        """The prior with other standard deviations."""
        return dataclasses.replace(self, sd=np.broadcast_to(np.asarray(sd, float), self.sd.shape))

    def with_covariance(self, indices: ArrayLike, matrix: ArrayLike) -> Self:
        """The prior with this covariance among some coordinates; a vector holds variances."""
        own, given = np.asarray(indices, dtype=np.intp), np.asarray(matrix, dtype=np.float64)
        if given.shape not in ((own.size,), (own.size, own.size)):
            raise StudyError(f"the covariance has the shape {given.shape}, for {own.size} names.")
        variances = given if given.ndim == 1 else np.diagonal(given)
        if not (np.isfinite(given).all() and (variances > 0).all()):
            raise StudyError(
                "the covariance is not positive definite: a variance is not a number above 0."
            )
        if any(np.intersect1d(own, taken).size for taken, _ in self.blocks):
            raise StudyError("a parameter is in two covariance matrices. Remove it from one.")
        sd = self.sd.copy()
        sd[own] = np.sqrt(variances)
        if np.count_nonzero(given) == own.size:
            return self.with_sd(sd)
        block = _checked(given / sd[own] / sd[own, None])
        return dataclasses.replace(self, sd=sd, blocks=(*self.blocks, (own, block)))

    def _column(self, matrix: Array) -> Array:
        return self.sd.reshape(-1, *[1] * (matrix.ndim - 1))

    def _by_block(
        self, matrix: Array, apply: Callable[[CorrelationOperator, Array], Array]
    ) -> Array:
        result = np.array(matrix, dtype=np.float64)
        for indices, correlation in self.blocks:
            result[indices] = apply(correlation, result[indices])
        return result


def log10_where(logarithmic: NDArray[np.bool_], points: ArrayLike) -> Array:
    """Points with some coordinates in log10; minus infinity for those at or below 0."""
    found = np.array(points, dtype=np.float64)
    np.maximum(found, 0.0, out=found, where=logarithmic)
    with np.errstate(divide="ignore"):
        np.log10(found, out=found, where=logarithmic)
    return found


def _checked(correlation: Array) -> DenseCorrelation:
    if np.abs(correlation - correlation.T).max() > _MAX_ASYMMETRY:
        raise StudyError("the covariance is not symmetric. Check how it was written.")
    block = DenseCorrelation(correlation)
    try:
        _ = block.factor
    except np.linalg.LinAlgError:
        raise StudyError(
            "the covariance is not positive definite. Check its correlations, and that it was "
            "written with enough digits."
        ) from None
    return block
