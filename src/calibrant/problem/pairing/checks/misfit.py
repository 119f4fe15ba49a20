"""Likelihood-ratio tests between two ways to pair the same data."""

import numpy as np

from calibrant.errors import OutputError, StudyError
from calibrant.problem.pairing.pairs import Pairing
from calibrant.series import Array, Series

# Heuristics.
_MAX_MISFIT_RATIO, _MAX_LIKELIHOOD_RATIO = 0.5, 0.002  # for one pairing to be clearly the better
_EXACT = 1e-12  # of the observations' sum of squares


def misfit(pairing: Pairing, output: Series) -> float:
    """The share of the observations' sum of squares that no multiple of the output explains.

    It is infinite if they cannot be paired.
    """
    observed: Array = pairing.observed
    try:
        simulated = pairing.simulated(output)
    except (OutputError, StudyError):
        return np.inf
    with np.errstate(all="ignore"):
        left = observed - simulated * (simulated @ observed) / (simulated @ simulated)
        share = float(left @ left / (observed @ observed))
    return max(share, _EXACT) if np.isfinite(share) else 1.0


def is_exact(pairing: Pairing, output: Series) -> bool:
    """Whether a multiple of the output reproduces the observations."""
    return pairing.observed.size > 2 and misfit(pairing, output) <= _EXACT


def is_clearly_less(one: float, other: float, pairs: int) -> bool:
    """Whether the first misfit is significantly less than the second, under normal errors."""
    ratio = one / other
    return ratio < _MAX_MISFIT_RATIO and ratio ** (max(pairs - 1, 0) / 2) < _MAX_LIKELIHOOD_RATIO
