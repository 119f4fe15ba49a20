"""A Gaussian process that stands in for the model, checked by leaving each run out in turn."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from calibrant.methods.infer._history_matching.design import spread_of
from calibrant.methods.infer._history_matching.outputs import spread_over
from calibrant.series import Array

_TUNING_POINTS, _TUNING_VALUES, _TUNING_STEPS = 100, 6, 30
_MOST_MISSED = 0.05  # the share of left-out runs that may lie beyond 3 standard deviations
_THIN = 0.02  # the variance across a region, where each input has 1
_CAUTION = 2.0  # on the variance: what is ruled out stays so, and the kernel is only an estimate


class Emulator:
    """Many values with one correlation function and a variance each; Gu and Berger (2016).

    A value is `valid` if few left-out runs surprise its emulator. Its variance is then widened
    until none does, given the `tolerance`: the variance that will be added to the emulator's.
    """

    def __init__(self, inputs: Array, values: Array, tolerance: Array) -> None:
        from scipy.linalg import cholesky, solve_triangular

        self._centre, self._axes = inputs.mean(axis=0), _axes_of(inputs)
        self._inputs = (inputs - self._centre) @ self._axes
        self._mean = values.mean(axis=0)
        centred, size = values - self._mean, len(values)
        self._kernel = _tuned_kernel(self._inputs, centred / spread_of(values))
        factor = cholesky(self._kernel(self._inputs), lower=True)
        self._whiten = solve_triangular(factor, np.eye(size), lower=True)
        whitened = self._whiten @ centred
        self._weights = self._whiten.T @ whitened
        variance = (whitened**2).mean(axis=0)

        # Rasmussen and Williams (2006), equation 5.12.
        precision = (self._whiten**2).sum(axis=0)[:, None]
        squares = (self._weights / precision) ** 2
        surprises = (squares > 9 * (variance / precision + tolerance)).sum(axis=0)
        self.valid = surprises <= max(_MOST_MISSED * size, 1)
        usual = (squares * precision).mean(axis=0)
        worst = ((squares / 9 - tolerance) * precision).max(axis=0)
        self._variance = _CAUTION * np.max([variance, usual, worst], axis=0)

    def __call__(self, inputs: Array) -> tuple[Array, Array]:
        """The mean and the variance of each value; one row a point."""
        scaled = (inputs - self._centre) @ self._axes
        near = self._kernel.k1(scaled, self._inputs)
        whitened = near @ self._whiten.T
        left = self._kernel.diag(scaled) - np.einsum("ij,ij->i", whitened, whitened)
        return self._mean + near @ self._weights, np.outer(np.maximum(left, 0), self._variance)


def _axes_of(inputs: Array) -> Array:
    """The map to each input over its spread, and to each direction across a thin, slanting region.

    Without the latter, what changes across the region would look like noise.
    """
    own = np.diag(1 / spread_of(inputs))
    scaled = (inputs - inputs.mean(axis=0)) @ own
    variances, directions = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    thin = (variances < _THIN) & (variances > 1e-12)  # choices add up to 1, and have no width
    return np.hstack([own, own @ directions[:, thin] / np.sqrt(variances[thin])])


def _tuned_kernel(inputs: Array, values: Array) -> Any:
    """By maximum likelihood, on a few of the runs and of the values that vary."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    width = inputs.shape[1]
    kernel = ConstantKernel(3.0, (0.1, 1e4)) * Matern(
        np.full(width, 2 * np.sqrt(width)), (0.3, 300.0), nu=2.5
    ) + WhiteKernel(1e-2, (1e-6, 2.0))
    values = values[-max(_TUNING_POINTS, 5 * width) :, np.ptp(values, axis=0) > 0]
    if not values.size:
        return kernel
    process = GaussianProcessRegressor(kernel, optimizer=_minimise, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a length at its bound is a parameter without effect
        process.fit(inputs[-len(values) :], values[:, spread_over(values.shape[1], _TUNING_VALUES)])
    return process.kernel_


def _minimise(cost: Callable[..., Any], start: Array, bounds: Array) -> tuple[Array, float]:
    from scipy.optimize import minimize

    options = {"maxfun": _TUNING_STEPS, "ftol": 1e-3}
    found = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    # Rounded, so that another machine's arithmetic seldom changes the runs that follow.
    return np.round(found.x, 1), float(found.fun)
