"""Statistics of one fit's residuals."""

import math

import numpy as np

from calibrant.diagnostics.summary import StudySummary
from calibrant.problem.fit import Fit
from calibrant.problem.loss import Term
from calibrant.problem.pairing import Pairing
from calibrant.series import Array

MIN_PATTERN_PAIRS = 10  # in which a pattern is looked for (heuristic)

_EXACT = 1e-4  # RMSE over the observations' standard deviation: no noise is left (heuristic)
_MIN_AUTOCORRELATION = 0.3  # it then widens a standard error by over a third (heuristic)


def fitted(summary: StudySummary) -> list[Fit]:
    """The fits in calibration that have observations and count in the loss."""
    return [f for f in summary.fits if f.range == "calibrate" and f.term.weight and f.pairing]


def pairing_of(fit: Fit) -> Pairing:
    """That of a fit which is known to have observations."""
    assert fit.pairing is not None
    return fit.pairing


def on_error_scale(term: Term, values: Array) -> Array:
    """Values where errors add: their logarithms, under a lognormal likelihood."""
    return np.log(np.maximum(values, 1e-100)) if term.likelihood.name == "lognormal" else values


def weighted_residuals(fit: Fit) -> Array:
    """The weighted residuals: simulated minus observed, over sigma."""
    pairs, term = pairing_of(fit), fit.term
    simulated, observed = on_error_scale(term, fit.clipped), on_error_scale(term, pairs.observed)
    return (simulated - observed) / pairs.sigma


def root_mean_square(values: Array) -> float:
    """Without overflow."""
    largest = float(np.abs(values).max())
    return largest and largest * math.sqrt(np.mean((values / largest) ** 2))


def is_exact(fit: Fit) -> bool:
    """Whether the residuals are too small to be noise in the observations."""
    observed = pairing_of(fit).observed
    spread = float(observed.std()) or float(np.abs(observed).max())
    return root_mean_square(fit.clipped - observed) <= _EXACT * spread


def significant_autocorrelation(errors: Array, deviations: float) -> float:
    """The lag-1 autocorrelation, if it is large and its z-score exceeds `deviations`; else 0."""
    scaled = errors / (root_mean_square(errors) or 1.0)
    lag = float(scaled[1:] @ scaled[:-1]) / errors.size  # about 0, so that an offset counts
    return lag if lag > max(_MIN_AUTOCORRELATION, deviations / math.sqrt(errors.size)) else 0.0
