"""R-hat and effective sample size; Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

`draws` has one row a chain, for one parameter. A result is NaN where the draws cannot tell.
"""

import math

import numpy as np

from calibrant.series import Array

MIXED = 1.05  # the largest R-hat of converged chains; heuristic, laxer than the paper's 1.01
ENOUGH = 400  # the smallest effective sample size that the paper recommends


def r_hat(draws: Array) -> float:
    """The larger of the rank-normalised split R-hat and its folded counterpart."""
    if _is_degenerate(draws):
        return math.nan
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves))
    return float(np.fmax(_r_hat(_rank_normalised(halves)), _r_hat(_rank_normalised(folded))))


def effective_size(draws: Array) -> float:
    """The bulk effective sample size; equations 10 to 13."""
    if _is_degenerate(draws):
        return math.nan
    scores = _rank_normalised(_split(draws))
    length = scores.shape[1]
    spectrum = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    within = covariance[0] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[0] + scores.mean(axis=1).var(ddof=1))
    correlation[0] = 1
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    # Geyer's (1992) initial monotone sequence: all that follows the first negative pair is noise.
    autocorrelation_time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum() - 1
    return float(scores.size / max(autocorrelation_time, 1 / math.log10(scores.size)))


def _is_degenerate(draws: Array) -> bool:
    return draws.shape[1] < 4 or not np.ptp(_split(draws)) > 0


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _rank_normalised(draws: Array) -> Array:
    """Equation 14, with tied draws sharing their mean rank."""
    from scipy.special import ndtri
    from scipy.stats import rankdata

    scores: Array = ndtri((rankdata(draws) - 3 / 8) / (draws.size + 1 / 4)).reshape(draws.shape)
    return scores


def _r_hat(scores: Array) -> float:
    """Equations 1 to 4."""
    length = scores.shape[1]
    within, between = scores.var(axis=1, ddof=1).mean(), scores.mean(axis=1).var(ddof=1)
    if within < 1e-20:
        return math.inf if between > 1e-20 else math.nan
    return math.sqrt((length - 1) / length + between / within)
