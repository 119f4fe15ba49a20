"""Importance weights: effective sample size, truncation and resampling."""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from calibrant.series import Array


def effective_sample_size(weights: Array) -> float:
    """sum(w)^2 / sum(w^2); Kish (1965). It ignores any autocorrelation."""
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.size else 0.0


def truncated_weights(log_weights: Array) -> Array:
    """Unnormalised weights, truncated at their mean times sqrt(n); Ionides (2008)."""
    weights = np.exp(np.maximum(log_weights - log_weights.max(initial=-np.inf), -200))
    return np.asarray(np.minimum(weights, weights.sum() / math.sqrt(max(1, weights.size))))


def systematic_resample(weights: Array, count: int, rng: Generator) -> NDArray[np.intp]:
    """`count` indices, in order, for weights that sum to 1; Kitagawa (1996)."""
    positions = (np.arange(count) + rng.random()) / count
    indices = np.searchsorted(np.cumsum(weights), positions, side="right")
    return np.minimum(indices, weights.size - 1)
