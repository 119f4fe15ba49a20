"""Goodness-of-fit metrics of simulated against observed values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from calibrant.plugins import Registry
from calibrant.series import Array

Score: TypeAlias = Callable[[Array, Array], float]


def _unchanged(score: float) -> float:
    return score


def _one_minus(score: float) -> float:
    return 1 - score


@dataclass(frozen=True)
class Metric:
    """A score of (simulated, observed), and how it becomes a term of the loss.

    `weights` is for metrics that least squares can minimise by reweighting: it gives w such that
    the term and sum(w * (simulated - observed)**2), with w held, have the same gradient.
    `squares` says that the term rises and falls with the plain sum of squares.
    """

    name: str
    score: Score
    to_loss: Callable[[float], float] = _unchanged
    weights: Callable[[Array, Array], Array | float] | None = None
    squares: bool = False
    needs_spread: bool = False
    needs_total: bool = False
    digest: str = ""  # of a user's function, so that editing it rescores the stored runs


def sse(simulated: Array, observed: Array) -> float:
    """Sum of squared errors."""
    error = simulated - observed
    return float(error.dot(error))


def rmse(simulated: Array, observed: Array) -> float:
    """Root mean square error."""
    return math.sqrt(sse(simulated, observed) / observed.size)


def mae(simulated: Array, observed: Array) -> float:
    """Mean absolute error."""
    return float(np.abs(simulated - observed).mean())


def max_error(simulated: Array, observed: Array) -> float:
    """Largest absolute error."""
    return float(np.abs(simulated - observed).max())


def huber(simulated: Array, observed: Array) -> float:
    """Mean Huber loss: squared up to an error of one `sigma`, linear beyond; Huber (1964)."""
    size = np.abs(simulated - observed)
    capped = np.minimum(size, 1.0)
    return float((capped * (size - capped / 2)).mean())


def nse(simulated: Array, observed: Array) -> float:
    """Nash-Sutcliffe efficiency, 1 at best; Nash and Sutcliffe (1970)."""
    return 1 - sse(simulated, observed) / _total_sum_of_squares(observed)


def kge(simulated: Array, observed: Array) -> float:
    """Kling-Gupta efficiency, 1 at best; Gupta et al. (2009)."""
    mean_s, mean_o = float(simulated.mean()), float(observed.mean())
    s, o = simulated - mean_s, observed - mean_o
    norm_s, norm_o = math.sqrt(s @ s), math.sqrt(o @ o)
    # A constant simulation has no correlation; Knoben et al. (2019) take it as 0.
    correlation = float(s @ o) / (norm_s * norm_o) if norm_s else 0.0
    return 1 - math.hypot(correlation - 1, norm_s / norm_o - 1, mean_s / mean_o - 1)


def pbias(simulated: Array, observed: Array) -> float:
    """Percent bias, positive where the model is too high."""
    return 100 * float((simulated - observed).sum()) / float(observed.sum())


def _by_likelihood(simulated: Array, observed: Array) -> float:
    return math.nan


def _total_sum_of_squares(observed: Array) -> float:
    return float(observed.var()) * observed.size


def _sse_weights(simulated: Array, observed: Array) -> float:
    return 1.0


def _nse_weights(simulated: Array, observed: Array) -> float:
    return 1 / _total_sum_of_squares(observed)


def _rmse_weights(simulated: Array, observed: Array) -> float:
    return 1 / (2 * observed.size * max(rmse(simulated, observed), 1e-150))


def _mae_weights(simulated: Array, observed: Array) -> Array:
    size = np.abs(simulated - observed)
    floor = max(1e-6 * float(size.mean()), 1e-150)  # an exact match would weigh infinitely
    weights: Array = 0.5 / observed.size / np.maximum(size, floor)
    return weights


def _huber_weights(simulated: Array, observed: Array) -> Array:
    weights: Array = 0.5 / observed.size / np.maximum(np.abs(simulated - observed), 1.0)
    return weights


_BUILT_IN = (
    Metric("rmse", rmse, weights=_rmse_weights, squares=True),
    Metric("mae", mae, weights=_mae_weights),
    Metric("sse", sse, weights=_sse_weights, squares=True),
    Metric("max-error", max_error),
    Metric("huber", huber, weights=_huber_weights),
    Metric("nse", nse, _one_minus, _nse_weights, squares=True, needs_spread=True),
    Metric("kge", kge, _one_minus, needs_spread=True, needs_total=True),
    Metric("pbias", pbias, abs, needs_total=True),
)
METRICS: Registry[Metric] = Registry("metric", {metric.name: metric for metric in _BUILT_IN})

# The metric of a target that names a likelihood and no other: -2 times its logarithm. `Term` works
# it out. It has a digest so that a store shows it by name, as it does a user's own.
DEVIANCE = Metric("deviance", _by_likelihood, digest="likelihood")
