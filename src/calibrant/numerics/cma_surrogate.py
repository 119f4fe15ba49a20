"""The linear-quadratic surrogate of lq-CMA-ES (Hansen 2019).

Its variables are whitened by the search distribution, which keeps the regression well conditioned.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from calibrant.numerics.trust_region import damped_step
from calibrant.series import Array

# Hansen's values, but for the last two, which are heuristic.
_POINTS_PER_COEFFICIENT = 1.1  # that a model needs
_MAX_WEIGHT, _TRUNCATION = 20.0, 0.75  # of the best point; the share of the points that is used
_RIDGE = 1e-13  # on the normal equations, whose columns have unit length
MAX_FULL_DIMENSION = 20  # up to which it is worth using, as a fit costs O(n^6)


def coefficients(dimension: int) -> int:
    """How many the largest model has."""
    return (dimension + 1) * (dimension + 2) // 2


class QuadraticSurrogate:
    """A regression, weighted by rank: linear, diagonal or fully quadratic, as the points allow."""

    def __init__(self, points: Array, values: Array) -> None:
        count, n = points.shape
        sizes = (n + 1, 2 * n + 1, coefficients(n))
        self._size = max((k for k in sizes if count >= _POINTS_PER_COEFFICIENT * k), default=n + 1)
        used = max(int(_TRUNCATION * count), math.ceil(_POINTS_PER_COEFFICIENT * self._size))
        best = np.argsort(values, kind="stable")[:used]
        weights = np.linspace(_MAX_WEIGHT, 1, best.size)
        self._level = values[best[0]]
        design = self._features(points[best]) * weights[:, None]
        norms = np.sqrt((design * design).sum(axis=0)) + 1e-300
        design /= norms
        normal = design.T @ design
        normal.flat[:: self._size + 1] += _RIDGE
        target = weights * (values[best] - self._level)
        self._coefficients = np.linalg.solve(normal, target @ design) / norms

    def predict(self, points: Array) -> Array:
        """The value at each row."""
        predicted: Array = self._level + self._features(points) @ self._coefficients
        return predicted

    def minimiser(self, dimension: int, radius: float) -> Array:
        """The model's minimiser, shortened to this length; if it has none, its lowest within it."""
        gradient, hessian = self._coefficients[1 : dimension + 1], np.zeros((dimension, dimension))
        rows, columns = _products(dimension, self._size)
        hessian[rows, columns] = self._coefficients[dimension + 1 :]
        norm = float(np.abs(gradient).max())
        if not (0 < norm < math.inf and np.isfinite(hessian).all()):
            return np.zeros(dimension)
        eigenvalues, vectors = np.linalg.eigh((hessian + hessian.T) / norm)
        rotated = gradient @ vectors / norm
        if eigenvalues[0] > 0:
            step = -rotated / eigenvalues
        else:
            step = damped_step(rotated, eigenvalues, radius, 1e-9 - 1.01 * eigenvalues[0])[0]
        shortened: Array = vectors @ step * radius / max(radius, math.sqrt(step @ step))
        return shortened

    def _features(self, points: Array) -> Array:
        rows, columns = _products(points.shape[1], self._size)
        ones = np.ones((len(points), 1))
        return np.concatenate([ones, points, points[:, rows] * points[:, columns]], axis=1)


def kendall_tau(first: Array, second: Array) -> float:
    """Kendall's tau-a, for a few values, on which SciPy's is slow."""
    signs = np.sign(first[:, None] - first) * np.sign(second[:, None] - second)
    return float(signs.sum() / max(first.size * (first.size - 1), 1))


@cache
def _products(dimension: int, size: int) -> tuple[Any, Any]:
    """The pairs of variables whose products are terms of a model with `size` coefficients."""
    rows, columns = np.triu_indices(dimension, 1)
    diagonal, count = np.arange(dimension), size - dimension - 1
    return np.append(diagonal, rows)[:count], np.append(diagonal, columns)[:count]
