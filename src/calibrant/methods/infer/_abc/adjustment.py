"""Move each sample to where it would be, had its run matched the observations exactly.

This is the linear regression of Beaumont, Zhang and Balding (2002), made for each mode apart,
in normal scores so that the bounds hold, and only as far as the runs bear it out.
"""

import numpy as np
from numpy.typing import NDArray

from calibrant.methods.infer._abc.modes import modes_of
from calibrant.series import Array

_RUNS_A_SLOPE = 8
_MOST_OUTPUTS = 200  # more are averaged in runs of neighbours


def adjusted(scores: Array, errors: Array, weights: Array, held: NDArray[np.bool_]) -> Array | None:
    """The new scores of samples whose outputs miss by `errors`; `held` coordinates stay.

    None if that would be to extrapolate: the observations lie outside the runs' outputs.
    """
    if errors.shape[1] > _MOST_OUTPUTS:
        starts = np.arange(_MOST_OUTPUTS) * errors.shape[1] // _MOST_OUTPUTS
        errors = np.add.reduceat(errors, starts, axis=1)
    moved, outside = scores.copy(), 0.0
    for rows in modes_of(scores):
        shares = weights[rows] / weights[rows].sum()
        own = _regressed(scores[rows][:, ~held], errors[rows], scores[rows][:, held], shares)
        if own is None:
            outside += weights[rows].sum()
        else:
            moved[np.ix_(rows, ~held)] = own
    return None if outside > weights.sum() / 2 else moved


def _regressed(scores: Array, errors: Array, given: Array, shares: Array) -> Array | None:
    size = 1 / (shares @ shares)
    # What the held coordinates account for is taken out of both sides, and so stays as it is.
    known = given - shares @ given
    known = known @ _whitening(known, shares)

    def explained(columns: Array) -> Array:
        return np.asarray(shares @ columns + known @ ((known.T * shares) @ columns))

    errors = errors / np.maximum(np.abs(errors).max(axis=0), 1e-300)
    usual, centre = explained(errors), explained(scores)
    whitening = _whitening(errors - usual, shares)[:, : int(size / _RUNS_A_SLOPE)]
    outputs, observed = (errors - usual) @ whitening, -usual @ whitening
    count, reach = outputs.shape[1], shares @ (observed**2).sum(axis=1)
    if reach > 1.5 * np.quantile((outputs**2).sum(axis=1), 0.95):
        return None
    own = scores - centre
    to_white = _whitening(own, shares)
    if not count or not to_white.size:
        return scores
    # Along each canonical direction, a slope that chance could have given is shrunk to nothing.
    left, correlations, right = np.linalg.svd(
        (outputs.T * shares) @ own @ to_white, full_matrices=False
    )
    chance = (np.sqrt(count) + np.sqrt(to_white.shape[1])) ** 2 / size
    fitted = np.maximum(correlations**2, 1e-12)
    trust = np.maximum(0, 1 - chance * np.maximum(1 - fitted, 0) / fitted)
    slopes, back = left * correlations * trust, right @ np.linalg.pinv(to_white)
    along = own @ to_white @ right.T
    # Fitted slopes leave less scatter than true ones would, and are themselves unsure.
    scatter = (along - outputs @ slopes) * np.sqrt(1 + trust * (count + reach) / (size - count))
    return np.asarray(scores + (observed @ slopes + scatter - along) @ back)


def _whitening(centred: Array, shares: Array) -> Array:
    """The map to uncorrelated columns of variance 1, the main direction first."""
    spread = np.sqrt(shares @ centred**2)
    spread = np.where(spread > 1e-12, spread, np.inf)
    scaled = centred / spread
    variances, axes = np.linalg.eigh((scaled.T * shares) @ scaled)
    kept = np.flatnonzero(variances > 1e-10)[::-1]
    return np.asarray(axes[:, kept] / np.sqrt(variances[kept]) / spread[:, None])
