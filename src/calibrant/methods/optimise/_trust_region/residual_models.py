"""Local models of the residuals: linear, and interpolating."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from calibrant.methods.optimise._trust_region.constants import (
    CUBIC_WEIGHT,
    GRADIENT_PRECISION,
    NUGGET,
)
from calibrant.series import Array


class ResidualModel(Protocol):
    """A model of the residuals, as a function of the offset from a centre."""

    def residuals(self, offset: Array) -> Array:
        """The predicted residuals."""

    def jacobian(self, offset: Array) -> Array:
        """Their Jacobian; a row a residual."""

    def hessian(self, offset: Array, weights: Array) -> Array:
        """The Hessian of their weighted sum."""


@dataclass(frozen=True)
class LinearModel:
    """r(p) = `intercept` + `coefficients` @ p."""

    intercept: Array
    coefficients: Array

    def residuals(self, offset: Array) -> Array:
        return self.intercept + self.coefficients @ offset

    def jacobian(self, offset: Array) -> Array:
        return self.coefficients

    def hessian(self, offset: Array, weights: Array) -> Array:
        return np.zeros((offset.size, offset.size))


class InterpolationModel:
    """Minimum-Frobenius-norm quadratic interpolation (Powell 2004), with a small cubic term.

    There is one for each residual, as in POUNDERS (Wild 2017), and all share one KKT system.
    Read as a Gaussian process, the inverse of that system gives the `gradient_covariance`.

    `offsets` and `differences` have a row for each point, relative to the centre, whose residuals
    are the `intercept`. Points closer than `noise_length` differ mostly by noise. For a single
    residual, the least change from `prior_hessian` is taken.
    """

    def __init__(
        self,
        intercept: Array,
        offsets: Array,
        differences: Array,
        noise_length: float,
        prior_hessian: Array | None,
    ) -> None:
        m, inverse = len(offsets), _kkt_inverse(offsets, noise_length)
        if prior_hessian is not None:
            quadratic = ((offsets @ prior_hessian) * offsets).sum(axis=1, keepdims=True) / 2
            differences = differences - quadratic
        self.gradient_covariance: Array = -inverse[m:, m:]
        self._intercept, self._offsets, self._prior = intercept, offsets, prior_hessian
        solution = inverse[:, :m] @ differences
        self._multipliers, self._gradients = solution[:m], solution[m:]

    def residuals(self, offset: Array) -> Array:
        predicted = self._intercept + offset @ self._gradients
        predicted += _kernel(self._offsets @ offset) @ self._multipliers
        if self._prior is not None:
            predicted += offset @ self._prior @ offset / 2
        return predicted

    def jacobian(self, offset: Array) -> Array:
        if not offset.any():
            return self._gradients.T
        products = self._offsets @ offset
        kernel_gradients = self._offsets.T * (products * (2 + 3 * CUBIC_WEIGHT * products))
        jacobian: Array = (self._gradients + kernel_gradients @ self._multipliers).T
        return jacobian if self._prior is None else jacobian + self._prior @ offset

    def hessian(self, offset: Array, weights: Array) -> Array:
        factors = (self._multipliers @ weights) * (2 + 6 * CUBIC_WEIGHT * (self._offsets @ offset))
        hessian: Array = (self._offsets.T * factors) @ self._offsets
        return hessian if self._prior is None else hessian + weights[0] * self._prior


def uncertain_coordinates(covariance: Array, limit: float) -> list[int]:
    """The derivatives to measure so that no other has a standard deviation above `limit`.

    They are the pivots of a pivoted Cholesky factorisation: each also informs the others.
    """
    covariance, pivots = covariance.copy(), list[int]()
    while len(pivots) < len(covariance):
        i = int(covariance.diagonal().argmax())
        if not covariance[i, i] > limit**2:
            break
        pivots.append(i)
        covariance -= covariance[i, :, None] * (covariance[i] / covariance[i, i])
    return pivots


def _kernel(products: Array) -> Array:
    return products * products * (1 + CUBIC_WEIGHT * products)


def _kkt_inverse(offsets: Array, noise_length: float) -> Array:
    """The inverse of the equilibrated KKT matrix: the points' rows first, then the gradient's."""
    m, n = offsets.shape
    products = offsets @ offsets.T
    squares = products.diagonal()
    matrix = np.zeros((m + n, m + n))
    matrix[:m, :m] = _kernel(products) + noise_length**4  # all share the noise of the centre
    matrix[:m, m:], matrix[m:, :m] = offsets, offsets.T
    # Distant points owe more to terms that the model lacks, so they are fitted more loosely.
    nugget = noise_length**4 + NUGGET * (squares + _kernel(squares) * (1 + squares**2))
    matrix.flat[:: len(matrix) + 1] += np.append(nugget, np.full(n, -GRADIENT_PRECISION))
    scale = np.append(matrix.diagonal()[:m] ** -0.5, np.ones(n))
    scales = scale * scale[:, None]
    inverse: Array = np.linalg.inv(matrix * scales) * scales
    return inverse
