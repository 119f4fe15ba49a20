"""Correlation matrices as operators: products, draws and square roots, without n x n storage.

Locations are in correlation lengths, so each model is a function of plain Euclidean distance.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Kernel: TypeAlias = Callable[[Array], Array]

# All heuristic.
MAX_DENSE = 2000  # locations; a Cholesky factor of this size takes 32 MB
JITTER = 1e-10  # on the diagonal, as smooth models are singular in floating point
_NEIGHBOURS = 30  # that a location is conditioned on, in Vecchia's approximation
_VECCHIA_NUGGET = 1e-6  # its recursion amplifies rounding errors where the model is smooth
_BATCH = 2000  # small systems solved at once
_MAX_EMBEDDING = 2**23  # cells of a circulant embedding that is enlarged to be non-negative
_MAX_NEGATIVE = 1e-3  # the share of an embedding's spectrum that may be set to zero


def correlation_at(distance: Array, model: str, nu: float) -> Array:
    """The exponential, Gaussian, spherical or Matern correlation at these scaled distances."""
    if model == "exponential":
        return np.exp(-distance)
    if model == "gaussian":
        return np.exp(-(distance**2))
    if model == "spherical":
        within = np.minimum(distance, 1.0)
        return np.asarray(1 - 1.5 * within + 0.5 * within**3)
    scaled = math.sqrt(2 * nu) * distance
    if polynomial := {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}.get(nu):
        return np.asarray(np.polyval(polynomial, scaled) * np.exp(-scaled))
    from scipy.special import gammaln, kve

    scaled = np.maximum(scaled, 1e-12)
    with np.errstate(divide="ignore", over="ignore"):
        log = (1 - nu) * math.log(2) - gammaln(nu) + nu * np.log(scaled) - scaled
        return np.asarray(np.minimum(np.exp(log + np.log(kve(nu, scaled))), 1.0))


def pairwise(locations: Array) -> Array:
    """The distances within each set of locations: (..., m, d) gives (..., m, m)."""
    squares = np.zeros((*locations.shape[:-1], locations.shape[-2]))
    for axis in np.moveaxis(locations, -1, 0):
        squares += (axis[..., :, None] - axis[..., None, :]) ** 2
    return np.sqrt(squares)


class CorrelationOperator(ABC):
    """A correlation matrix R = L L' of `size` rows. Each operand has that many rows too."""

    size: int

    @abstractmethod
    def times(self, matrix: Array) -> Array:
        """R @ matrix."""

    @abstractmethod
    def colour(self, matrix: Array) -> Array:
        """L @ matrix: independent standard normal columns become correlated ones."""

    @abstractmethod
    def whiten(self, matrix: Array) -> Array:
        """The inverse of `colour`."""

    def draw(self, count: int, rng: Generator) -> Array:
        """Draws from N(0, R), one a row."""
        return self.colour(rng.standard_normal((count, self.size)).T).T


class DenseCorrelation(CorrelationOperator):
    """A matrix held whole, with its Cholesky factor."""

    def __init__(self, matrix: Array) -> None:
        self.size, self._matrix = len(matrix), matrix

    @cached_property
    def factor(self) -> Array:
        """L. It raises `LinAlgError` unless the matrix is positive semidefinite."""
        return np.linalg.cholesky(self._matrix + JITTER * np.eye(self.size)).astype(np.float64)

    def times(self, matrix: Array) -> Array:
        return self._matrix @ matrix

    def colour(self, matrix: Array) -> Array:
        return self.factor @ matrix

    def whiten(self, matrix: Array) -> Array:
        from scipy.linalg import solve_triangular

        return np.asarray(solve_triangular(self.factor, matrix, lower=True, check_finite=False))


class VecchiaCorrelation(CorrelationOperator):
    """Vecchia's (1988) approximation, for any locations: a sparse inverse Cholesky factor.

    In a fixed random order, each location is conditioned on its nearest predecessors. A draw is
    thus one of sequential Gaussian simulation. Time and memory are linear in the size.
    """

    def __init__(self, locations: Array, kernel: Kernel) -> None:
        self.size, self._locations, self._kernel = len(locations), locations, kernel
        self._order = np.random.default_rng(0).permutation(self.size)
        self._rank = np.argsort(self._order)

    def times(self, matrix: Array) -> Array:
        inner = self._solve(self._inverse_factor.T, matrix[self._order], lower=False)
        return self._solve(self._inverse_factor, inner, lower=True)[self._rank]

    def colour(self, matrix: Array) -> Array:
        return self._solve(self._inverse_factor, matrix[self._order], lower=True)[self._rank]

    def whiten(self, matrix: Array) -> Array:
        return np.asarray(self._inverse_factor @ matrix[self._order])[self._rank]

    @staticmethod
    def _solve(factor: Any, matrix: Array, *, lower: bool) -> Array:
        from scipy.sparse.linalg import spsolve_triangular

        return np.asarray(spsolve_triangular(factor, matrix, lower=lower))

    @cached_property
    def _inverse_factor(self) -> Any:
        from scipy.sparse import csr_array

        locations = self._locations[self._order]
        columns = np.column_stack([_predecessors(locations), np.arange(self.size)])
        rows, last = np.empty(columns.shape), np.eye(_NEIGHBOURS + 1)[:, -1:]
        for start in range(0, self.size, _BATCH):
            own = columns[start : start + _BATCH]
            real = own >= 0
            local = self._kernel(pairwise(locations[own])) * (real[:, :, None] & real[:, None, :])
            local += np.eye(_NEIGHBOURS + 1) * np.where(real, _VECCHIA_NUGGET, 1.0)[:, None, :]
            precision = np.linalg.solve(local, last)[..., 0]
            rows[start : start + _BATCH] = precision / np.sqrt(precision[:, -1:])
        real = columns >= 0
        return csr_array((rows[real], (np.nonzero(real)[0], columns[real])), (self.size,) * 2)


def _predecessors(locations: Array) -> Indices:
    """For each location, its nearest among those before it; -1 where there are too few."""
    from scipy.spatial import KDTree

    found = np.full((len(locations), _NEIGHBOURS), -1, dtype=np.intp)
    start = 1
    while start < len(locations):
        end = min(start + 1 + min(start // 4, 10 * _BATCH), len(locations))
        count = min(end, _NEIGHBOURS * 3 // 2)
        near = KDTree(locations[:end]).query(locations[start:end], count)[1]
        later = near >= np.arange(start, end)[:, None]
        first = np.argsort(later, axis=1, kind="stable")[:, :_NEIGHBOURS]
        found[start:end, : first.shape[1]] = np.take_along_axis(np.where(later, -1, near), first, 1)
        start = end
    return found


class GridCorrelation(VecchiaCorrelation):
    """Some `cells` of a regular grid, by circulant embedding (Dietrich and Newsam, 1997).

    Row i of `steps` is the offset from one cell to the next along axis i. Products are exact, by
    FFT. So are draws, where an embedding of bounded size is non-negative. Otherwise they are
    Vecchia's, as `colour` and `whiten` always are.
    """

    def __init__(self, shape: tuple[int, ...], cells: Indices, steps: Array, kernel: Kernel):
        self._index = np.unravel_index(cells, shape)
        super().__init__(np.column_stack(self._index) @ steps, kernel)
        self._shape, self._steps = shape, steps

    def times(self, matrix: Array) -> Array:
        columns = matrix.reshape(self.size, -1)
        product, padded = np.empty(columns.shape), np.zeros(self._spectrum.shape)
        for j, column in enumerate(columns.T):
            padded[self._index] = column
            product[:, j] = self._convolved(padded, self._spectrum)
        return product.reshape(matrix.shape)

    def draw(self, count: int, rng: Generator) -> Array:
        if (root := self._root) is None:
            return super().draw(count, rng)
        draws = np.empty((count, self.size))
        for row in draws:
            row[:] = self._convolved(rng.standard_normal(root.shape), root)
        return draws

    def _convolved(self, padded: Array, spectrum: Array) -> Array:
        from scipy.fft import irfftn, rfftn

        half = rfftn(padded)
        half *= spectrum[..., : half.shape[-1]]
        return np.asarray(irfftn(half, padded.shape)[self._index])

    @cached_property
    def _spectrum(self) -> Array:
        return self._embedded(2)

    @cached_property
    def _root(self) -> Array | None:
        factor, spectrum = 2, self._spectrum
        while -spectrum[spectrum < 0].sum() > _MAX_NEGATIVE * spectrum.size:
            factor *= 2
            if math.prod(factor * n for n in self._shape if n > 1) > _MAX_EMBEDDING:
                return None
            spectrum = self._embedded(factor)
        return np.sqrt(np.maximum(spectrum, 0.0))

    def _embedded(self, factor: int) -> Array:
        """The eigenvalues of the correlation on a torus of `factor` times the grid's extent."""
        from scipy.fft import fftfreq, fftn, next_fast_len

        sizes = [next_fast_len(factor * n, real=True) if n > 1 else 1 for n in self._shape]
        lags = np.meshgrid(*(fftfreq(n, 1 / n) for n in sizes), indexing="ij", sparse=True)
        squares = np.zeros(sizes)
        for along in self._steps.T:
            squares += sum(lag * step for lag, step in zip(lags, along, strict=True)) ** 2
        return np.asarray(fftn(self._kernel(np.sqrt(squares))).real.copy())
