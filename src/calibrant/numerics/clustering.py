"""Divisive clustering at density valleys, to separate the modes of a sample."""

import numpy as np
from numpy.typing import NDArray

from calibrant.series import Array

Rows = NDArray[np.intp]

# Heuristics.
_BINS = {6: 0, 12: 0, 24: 120, 48: 240}  # each histogram's bins, and the points that it needs
_MAX_VALLEY = 0.2  # a valley's count, over the lower of the maxima on its two sides
_MIN_DEPTH = 2.4  # between the square roots of two counts, which is over three standard errors
_MIN_CLUSTER = 6  # points
_TRIMMING = 200  # one point in so many is left out of each tail


def find_clusters(points: Array) -> list[Rows]:
    """The rows of each cluster, by recursive splits at valleys of projected histograms."""
    found, pending = [], [np.arange(len(points))]
    while pending:
        rows = pending.pop()
        below = _split(points[rows])
        if below is None:
            found.append(rows)
        else:
            pending += [rows[below], rows[~below]]
    return found


def covariance(points: Array, weights: Array) -> Array:
    """The weighted covariance, shrunk towards its diagonal if the effective sample is small."""
    normalised = weights / weights.sum()
    centred = points - normalised @ points
    ess = 1 / (normalised @ normalised)
    found: Array = (centred.T * normalised) @ centred / max(1 - 1 / ess, 0.5)
    shrinkage = max(0.0, 1 - ess / (2 * points.shape[1] + 2))
    return (1 - shrinkage) * found + shrinkage * np.diag(np.diag(found))


def _split(points: Array) -> NDArray[np.bool_] | None:
    """One side of the deepest valley along any parameter or principal axis."""
    min_size = max(_MIN_CLUSTER, points.shape[1] + 2)
    varies = np.ptp(points, axis=0) > 0
    if len(points) < 2 * min_size or not varies.any():
        return None
    scaled = (points - points.mean(axis=0))[:, varies] / points.std(axis=0)[varies]
    variances, axes = np.linalg.eigh(scaled.T @ scaled)
    projections = np.hstack([scaled, scaled @ axes[:, variances > 1e-12 * variances[-1]]]).T
    ordered = np.sort(projections, axis=1)
    low, high = ordered[:, len(points) // _TRIMMING], ordered[:, -1 - len(points) // _TRIMMING]
    projections = (projections - low[:, None]) / np.maximum(high - low, 1e-9)[:, None]
    is_inside = (projections >= 0) & (
        projections <= 1
    )  # the far tails would pile up as false modes
    deepest, side = _MIN_DEPTH, None
    for bins in (bins for bins, needed in _BINS.items() if len(points) >= needed):
        indices = np.clip(projections * bins, 0, bins - 1).astype(int)
        indices += bins * np.arange(len(projections))[:, None]
        counts = np.bincount(indices[is_inside], minlength=bins * len(projections)).reshape(
            -1, bins
        )
        maxima = np.minimum(
            np.maximum.accumulate(counts, axis=1),
            np.maximum.accumulate(counts[:, ::-1], axis=1)[:, ::-1],
        )
        # A valley is two bins wide, as chance often empties one.
        maxima = np.minimum(maxima[:, :-1], maxima[:, 1:])
        valleys, before = np.maximum(counts[:, :-1], counts[:, 1:]), counts.cumsum(axis=1)[:, :-1]
        fewer = np.minimum(before, is_inside.sum(axis=1, keepdims=True) - before)
        depth = np.sqrt(maxima) - np.sqrt(valleys)
        depth[(valleys > _MAX_VALLEY * maxima) | (fewer < min_size)] = 0
        axis, index = np.unravel_index(np.argmax(depth), depth.shape)
        if depth[axis, index] > deepest:
            floor = np.flatnonzero(np.cumprod(depth[axis, index:] == depth[axis, index]))
            deepest, side = (
                depth[axis, index],
                projections[axis] * bins < index + (len(floor) + 1) / 2,
            )
    return side
