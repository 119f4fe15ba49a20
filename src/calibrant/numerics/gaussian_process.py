"""Gaussian-process regression of many outputs. It needs scikit-learn."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from calibrant.numerics.arrays import column_scales, evenly_spaced
from calibrant.series import Array

# Heuristics; benchmarks/history.py measures them together. Inputs and outputs are standardised.
_SMOOTHNESS = 2.5  # of the Matern kernel
_SIGNAL_VARIANCE = 3.0, (0.1, 1e4)  # the initial value, and the bounds
_NUGGET = 1e-2, (1e-6, 2.0)
_LENGTH_SCALE, _LENGTH_SCALE_BOUNDS = 2, (0.3, 300.0)  # the first times sqrt(inputs)
_FIT_POINTS, _FIT_POINTS_PER_INPUT, _FIT_OUTPUTS = 100, 5, 6  # that fit the hyperparameters
_OPTIMISER_OPTIONS = {"maxfun": 30, "ftol": 1e-3}
_THIN_VARIANCE = 0.02  # a principal component with less becomes an input of its own


class GaussianProcess:
    """A parallel partial Gaussian process; Gu and Berger (2016).

    `inputs` and `outputs` have a row a point. The outputs share one anisotropic Matern kernel
    with a nugget, and each has a constant mean and a `variance` that multiplies the kernel.
    """

    def __init__(self, inputs: Array, outputs: Array) -> None:
        from scipy.linalg import cholesky, solve_triangular

        self._centre, self._projection = inputs.mean(axis=0), _projection(inputs)
        self._inputs = (inputs - self._centre) @ self._projection
        self._mean = outputs.mean(axis=0)
        centred = outputs - self._mean
        self._kernel = _fitted_kernel(self._inputs, centred / column_scales(outputs))
        factor = cholesky(self._kernel(self._inputs), lower=True)
        self._inverse_factor = solve_triangular(factor, np.eye(len(outputs)), lower=True)
        whitened = self._inverse_factor @ centred
        self._alpha = self._inverse_factor.T @ whitened  # K^-1 (y - mean)
        self.variance: Array = (whitened**2).mean(axis=0)

    def predict(self, inputs: Array) -> tuple[Array, Array]:
        """The predictive mean and variance, nugget included: a row a point, a column an output."""
        scaled = (inputs - self._centre) @ self._projection
        cross = self._kernel.k1(scaled, self._inputs)
        whitened = cross @ self._inverse_factor.T
        left = self._kernel.diag(scaled) - np.einsum("ij,ij->i", whitened, whitened)
        return self._mean + cross @ self._alpha, np.outer(np.maximum(left, 0), self.variance)

    def leave_one_out(self) -> tuple[Array, Array]:
        """The leave-one-out residuals, and a column of precisions; Rasmussen and Williams (2006).

        A residual's variance is `variance / precision` (their equation 5.12).
        """
        precision = (self._inverse_factor**2).sum(axis=0)[:, None]
        return self._alpha / precision, precision


def _projection(inputs: Array) -> Array:
    """The map to standardised inputs, and to their principal components of very small variance.

    Without the latter, what changes across a thin, slanting design would look like noise.
    """
    scaling = np.diag(1 / column_scales(inputs))
    scaled = (inputs - inputs.mean(axis=0)) @ scaling
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    thin = (variances < _THIN_VARIANCE) & (variances > 1e-12)  # one-hot columns are collinear
    return np.hstack([scaling, scaling @ axes[:, thin] / np.sqrt(variances[thin])])


def _fitted_kernel(inputs: Array, outputs: Array) -> Any:
    """By maximum marginal likelihood, on the last points and a few of the outputs that vary."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    width = inputs.shape[1]
    lengths = np.full(width, _LENGTH_SCALE * np.sqrt(width))
    matern = Matern(lengths, _LENGTH_SCALE_BOUNDS, nu=_SMOOTHNESS)
    kernel = ConstantKernel(*_SIGNAL_VARIANCE) * matern + WhiteKernel(*_NUGGET)
    count = max(_FIT_POINTS, _FIT_POINTS_PER_INPUT * width)
    outputs = outputs[-count:, np.ptp(outputs, axis=0) > 0]
    if not outputs.size:
        return kernel
    process = GaussianProcessRegressor(kernel, optimizer=_minimise, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a length scale at its bound is an inactive input
        process.fit(inputs[-count:], outputs[:, evenly_spaced(outputs.shape[1], _FIT_OUTPUTS)])
    return process.kernel_


def _minimise(cost: Callable[..., Any], start: Array, bounds: Array) -> tuple[Array, float]:
    from scipy.optimize import minimize

    options = _OPTIMISER_OPTIONS
    found = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    # Rounded, so that another machine's arithmetic seldom changes the result.
    return np.round(found.x, 1), float(found.fun)
