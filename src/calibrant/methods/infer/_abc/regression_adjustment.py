"""Linear regression adjustment; Beaumont, Zhang and Balding (2002).

Each mode has its own regression, in normal scores so that the bounds hold, with its coefficients
shrunk along the canonical directions.
"""

import numpy as np
from numpy.typing import NDArray

from calibrant.numerics.clustering import find_clusters
from calibrant.series import Array

# Heuristics; benchmarks/sbibm.py measures them together.
_ESS_PER_REGRESSOR = 8
_MAX_OUTPUTS = 200  # more are summed in blocks of neighbours
_MAX_LEVERAGE, _LEVERAGE_QUANTILE = 1.5, 0.95  # beyond this multiple of the runs', it extrapolates


def adjusted(
    scores: Array, residuals: Array, weights: Array, fixed: NDArray[np.bool_]
) -> Array | None:
    """The adjusted normal scores of samples with these `residuals`; `fixed` coordinates stay.

    None if that would be to extrapolate: the observations lie outside the runs' outputs.
    """
    if residuals.shape[1] > _MAX_OUTPUTS:
        starts = np.arange(_MAX_OUTPUTS) * residuals.shape[1] // _MAX_OUTPUTS
        residuals = np.add.reduceat(residuals, starts, axis=1)
    result, outside = scores.copy(), 0.0
    for rows in find_clusters(scores):
        normalised = weights[rows] / weights[rows].sum()
        own = _regressed(
            scores[rows][:, ~fixed], residuals[rows], scores[rows][:, fixed], normalised
        )
        if own is None:
            outside += weights[rows].sum()
        else:
            result[np.ix_(rows, ~fixed)] = own
    return None if outside > weights.sum() / 2 else result


def _regressed(scores: Array, residuals: Array, covariates: Array, weights: Array) -> Array | None:
    ess = 1 / (weights @ weights)
    # Partial the fixed coordinates out of both sides, so that their effect stays.
    known = covariates - weights @ covariates
    known = known @ _whitening(known, weights)

    def explained(columns: Array) -> Array:
        return np.asarray(weights @ columns + known @ ((known.T * weights) @ columns))

    residuals = residuals / np.maximum(np.abs(residuals).max(axis=0), 1e-300)
    expected, centre = explained(residuals), explained(scores)
    whitening = _whitening(residuals - expected, weights)[:, : int(ess / _ESS_PER_REGRESSOR)]
    outputs, observed = (residuals - expected) @ whitening, -expected @ whitening
    count, leverage = outputs.shape[1], weights @ (observed**2).sum(axis=1)
    if leverage > _MAX_LEVERAGE * np.quantile((outputs**2).sum(axis=1), _LEVERAGE_QUANTILE):
        return None
    own = scores - centre
    to_white = _whitening(own, weights)
    if not count or not to_white.size:
        return scores
    # Along each canonical direction, a coefficient no larger than chance gives is shrunk to 0.
    left, correlations, right = np.linalg.svd(
        (outputs.T * weights) @ own @ to_white, full_matrices=False
    )
    null_r_squared = (np.sqrt(count) + np.sqrt(to_white.shape[1])) ** 2 / ess
    r_squared = np.maximum(correlations**2, 1e-12)
    shrinkage = np.maximum(0, 1 - null_r_squared * np.maximum(1 - r_squared, 0) / r_squared)
    coefficients, back = left * correlations * shrinkage, right @ np.linalg.pinv(to_white)
    along = own @ to_white @ right.T
    # Inflate the residuals for the degrees of freedom used, and for the coefficients' variance.
    scatter = (along - outputs @ coefficients) * np.sqrt(
        1 + shrinkage * (count + leverage) / (ess - count)
    )
    return np.asarray(scores + (observed @ coefficients + scatter - along) @ back)


def _whitening(centred: Array, weights: Array) -> Array:
    """The PCA whitening matrix, with the leading component first."""
    sd = np.sqrt(weights @ centred**2)
    sd = np.where(sd > 1e-12, sd, np.inf)
    scaled = centred / sd
    variances, axes = np.linalg.eigh((scaled.T * weights) @ scaled)
    kept = np.flatnonzero(variances > 1e-10)[::-1]
    return np.asarray(axes[:, kept] / np.sqrt(variances[kept]) / sd[:, None])
