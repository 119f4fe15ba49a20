"""Find the separate clouds among some points."""

import numpy as np
from numpy.typing import NDArray

from calibrant.series import Array

Rows = NDArray[np.intp]

_BINS = (6, 12, 24, 48)
_VALLEY = 0.2  # of the lower of the peaks on its two sides
_CLEAR = 2.4  # between the square roots of two counts, which is over three standard errors


def modes_of(points: Array) -> list[Rows]:
    """The rows of each cloud. Clouds are cut apart, again and again, where few points lie."""
    found, open_ = [], [np.arange(len(points))]
    while open_:
        rows = open_.pop()
        below = _cut(points[rows])
        if below is None:
            found.append(rows)
        else:
            open_ += [rows[below], rows[~below]]
    return found


def covariance(points: Array, weights: Array) -> Array:
    """Weighted. With too few points to span every direction, it leans on its diagonal."""
    shares = weights / weights.sum()
    centred = points - shares @ points
    size = 1 / (shares @ shares)
    found: Array = (centred.T * shares) @ centred / max(1 - 1 / size, 0.5)
    lean = max(0.0, 1 - size / (2 * points.shape[1] + 2))
    return (1 - lean) * found + lean * np.diag(np.diag(found))


def _cut(points: Array) -> NDArray[np.bool_] | None:
    """One side of the clearest valley along any parameter or principal axis."""
    least = max(6, points.shape[1] + 2)
    varies = np.ptp(points, axis=0) > 0
    if len(points) < 2 * least or not varies.any():
        return None
    scaled = (points - points.mean(axis=0))[:, varies] / points.std(axis=0)[varies]
    variances, axes = np.linalg.eigh(scaled.T @ scaled)
    views = np.hstack([scaled, scaled @ axes[:, variances > 1e-12 * variances[-1]]]).T
    ordered = np.sort(views, axis=1)
    low, high = ordered[:, len(points) // 200], ordered[:, -1 - len(points) // 200]
    views = (views - low[:, None]) / np.maximum(high - low, 1e-9)[:, None]
    is_inside = (views >= 0) & (views <= 1)  # the far tails would pile up as false peaks
    clearest, side = _CLEAR, None
    for bins in _BINS[: 2 + (len(points) >= 120) + (len(points) >= 240)]:
        places = np.clip(views * bins, 0, bins - 1).astype(int)
        places += bins * np.arange(len(views))[:, None]
        counts = np.bincount(places[is_inside], minlength=bins * len(views)).reshape(-1, bins)
        peaks = np.minimum(
            np.maximum.accumulate(counts, axis=1),
            np.maximum.accumulate(counts[:, ::-1], axis=1)[:, ::-1],
        )
        # A valley is two bins wide, as chance often empties one.
        peaks = np.minimum(peaks[:, :-1], peaks[:, 1:])
        valleys, before = np.maximum(counts[:, :-1], counts[:, 1:]), counts.cumsum(axis=1)[:, :-1]
        fewer = np.minimum(before, is_inside.sum(axis=1, keepdims=True) - before)
        depth = np.sqrt(peaks) - np.sqrt(valleys)
        depth[(valleys > _VALLEY * peaks) | (fewer < least)] = 0
        view, place = np.unravel_index(np.argmax(depth), depth.shape)
        if depth[view, place] > clearest:
            floor = np.flatnonzero(np.cumprod(depth[view, place:] == depth[view, place]))
            clearest, side = depth[view, place], views[view] * bins < place + (len(floor) + 1) / 2
    return side
