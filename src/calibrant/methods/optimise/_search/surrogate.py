"""Cheap models of every residual near one run."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from calibrant.series import Array

_CUBIC = 0.1
_VAGUE = 1e-6
_SLACK = 1e-9


class Prediction(Protocol):
    """A model of the residuals, by offset from a point."""

    def residuals(self, offset: Array) -> Array:
        """The prediction."""

    def jacobian(self, offset: Array) -> Array:
        """Its slopes; a row a residual."""

    def curvature(self, offset: Array, weights: Array) -> Array:
        """The Hessian of a weighted sum of the residuals."""


@dataclass(frozen=True)
class Plane:
    """Residuals that are linear in the offset."""

    level: Array
    slopes: Array

    def residuals(self, offset: Array) -> Array:
        return self.level + self.slopes @ offset

    def jacobian(self, offset: Array) -> Array:
        return self.slopes

    def curvature(self, offset: Array, weights: Array) -> Array:
        return np.zeros((offset.size, offset.size))


class Surrogate:
    """Interpolates the residuals of nearby runs, with the least curvature that fits them.

    These are the least-Frobenius-norm quadratics of Powell (2004), one for each residual as in
    Wild (2017), with a small cubic term. They all share one linear system, whatever their number.
    Read as a Gaussian process, its inverse also says how well each slope is known: `doubt`.

    `offsets` and `changes` have a row for each run, and offsets are in units of a step's length.
    Runs closer together than `blur` differ mostly by noise. For a single residual, `hessian` is
    the curvature to stay closest to.
    """

    def __init__(
        self, level: Array, offsets: Array, changes: Array, blur: float, hessian: Array | None
    ) -> None:
        count = len(offsets)
        inverse = _inverse(offsets, blur)
        if hessian is not None:
            changes = changes - ((offsets @ hessian) * offsets).sum(axis=1, keepdims=True) / 2
        self.doubt: Array = -inverse[count:, count:]
        self._level, self._offsets, self._hessian = level, offsets, hessian
        terms = inverse[:, :count] @ changes
        self._curved, self._straight = terms[:count], terms[count:]

    def residuals(self, offset: Array) -> Array:
        predicted = self._level + offset @ self._straight
        predicted += _kernel(self._offsets @ offset) @ self._curved
        if self._hessian is not None:
            predicted += offset @ self._hessian @ offset / 2
        return predicted

    def jacobian(self, offset: Array) -> Array:
        if not offset.any():
            return self._straight.T
        products = self._offsets @ offset
        bends = self._offsets.T * (products * (2 + 3 * _CUBIC * products))
        slopes: Array = (self._straight + bends @ self._curved).T
        return slopes if self._hessian is None else slopes + self._hessian @ offset

    def curvature(self, offset: Array, weights: Array) -> Array:
        shares = (self._curved @ weights) * (2 + 6 * _CUBIC * (self._offsets @ offset))
        found: Array = (self._offsets.T * shares) @ self._offsets
        return found if self._hessian is None else found + weights[0] * self._hessian


def doubtful(doubt: Array, most: float) -> list[int]:
    """The fewest coordinates to probe so that no slope is in more doubt than `most`.

    It is a Cholesky factorisation with pivoting: each probe also settles part of the others.
    """
    doubt, chosen = doubt.copy(), list[int]()
    while len(chosen) < len(doubt):
        i = int(doubt.diagonal().argmax())
        if not doubt[i, i] > most**2:
            break
        chosen.append(i)
        doubt -= doubt[i, :, None] * (doubt[i] / doubt[i, i])
    return chosen


def _kernel(products: Array) -> Array:
    return products * products * (1 + _CUBIC * products)


def _inverse(offsets: Array, blur: float) -> Array:
    """Of the interpolation conditions: the runs first, then the slopes."""
    count, dimension = offsets.shape
    products = offsets @ offsets.T
    squares = products.diagonal()
    matrix = np.zeros((count + dimension,) * 2)
    matrix[:count, :count] = _kernel(products) + blur**4  # all share the noise of the centre
    matrix[:count, count:], matrix[count:, :count] = offsets, offsets.T
    # Far runs owe more to terms that the model lacks, so it may miss them by more.
    slack = blur**4 + _SLACK * (squares + _kernel(squares) * (1 + squares**2))
    matrix.flat[:: len(matrix) + 1] += np.append(slack, np.full(dimension, -_VAGUE))
    scale = np.append(matrix.diagonal()[:count] ** -0.5, np.ones(dimension))
    scales = scale * scale[:, None]
    inverse: Array = np.linalg.inv(matrix * scales) * scales
    return inverse
