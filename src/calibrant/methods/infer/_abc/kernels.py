"""Where to try next: a mixture of kernels around good points.

All is in normal scores, in which the prior is standard normal.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._abc.distance import blocks
from calibrant.methods.infer._abc.modes import Rows, covariance, modes_of
from calibrant.series import Array

_CENTRES = 100
_LOCALITIES = (1, 4, 12)  # a kernel takes its shape from the nearest one in so many of its mode
_WIDE_SHARE, _WIDE_CENTRES, _WIDENING = 0.1, 20, 6.0  # so that no tail gets a huge weight


def steps(covariances: Array) -> tuple[Array, Array]:
    """The principal axes of steps with these covariances, and their lengths, at most 1."""
    variances, axes = np.linalg.eigh(covariances)
    floor = np.maximum(1e-14 * variances[..., -1:], 1e-22)
    return axes, np.sqrt(np.minimum(np.maximum(variances, floor), 1.0))


def drawn_in(origins: Array, axes: Array, lengths: Array) -> Array:
    """Where steps from these points are centred, so that they leave the prior as it is.

    A short step is a random walk, and one of length 1 a fresh draw; Cotter et al. (2013).
    """
    along = np.einsum("...ij,...i->...j", axes, origins) * np.sqrt(1 - lengths**2)
    return np.asarray(np.einsum("...ij,...j->...i", axes, along))


@dataclass(frozen=True, eq=False)
class Kernels:
    """Normal kernels with their `shares`. `owners` has the row of the point behind each."""

    owners: Rows
    shares: Array
    means: Array
    axes: Array
    lengths: Array

    @classmethod
    def around(
        cls,
        points: Array,
        weights: Array,
        rows: Rows,
        rng: Generator,
        apart: list[Rows] | None = None,
    ) -> Self:
        """For weighted points, with the covariance of each one's neighbours; Filippi et al. (2013).

        The neighbourhood is that which promises the most effective samples a run. Their number
        goes as one over the posterior mean of prior / proposal; Alsing et al. (2018).
        No neighbourhood spans two modes, or two of the groups that are known to lie `apart`.
        """
        weights = weights / weights.sum()
        marks = (np.arange(_CENTRES) + rng.random()) / _CENTRES
        picks = np.minimum(np.searchsorted(np.cumsum(weights), marks), len(points) - 1)
        centres, counts = np.unique(picks, return_counts=True)
        wide = rng.permutation(len(centres))[:_WIDE_CENTRES]
        shares = np.r_[
            (1 - _WIDE_SHARE) * counts / _CENTRES, _WIDE_SHARE * counts[wide] / counts[wide].sum()
        ]
        groups, origins = apart or [np.arange(len(points))], np.r_[centres, centres[wide]]
        modes = [group[mode] for group in groups for mode in modes_of(points[group])]
        shapes = [_shapes(points, weights, modes, centres, each) for each in _LOCALITIES]
        candidates = []
        for shape in shapes[:1] + [each for each in shapes if not np.array_equal(each, shapes[0])]:
            axes, lengths = steps(np.concatenate([shape, _WIDENING * shape[wide]]))
            means = drawn_in(points[origins], axes, lengths)
            candidates.append(cls(rows[origins], shares, means, axes, lengths))
        return min(
            candidates,
            key=lambda each: np.logaddexp.reduce(np.log(weights) - each.log_ratio(points, rows)),
        )

    @property
    def mean_covariance(self) -> Array:
        """That of a typical kernel."""
        scaled = self.axes * self.lengths[:, None, :]
        return np.asarray(np.einsum("k,kij,klj->il", self.shares, scaled, scaled))

    def draw(self, count: int, rng: Generator) -> Array:
        """So many points."""
        picks = rng.choice(len(self.shares), count, p=self.shares)
        along = rng.standard_normal((count, self.means.shape[1])) * self.lengths[picks]
        return np.asarray(self.means[picks] + np.einsum("kij,kj->ki", self.axes[picks], along))

    def log_ratio(self, points: Array, rows: Rows | None = None) -> Array:
        """The logarithm of the density over the prior's.

        A point's own kernel is left out: it is there because of the point, not the other way.
        """
        count, dimension = self.means.shape
        whitening = self.axes / self.lengths[:, None, :]
        flat = whitening.transpose(1, 0, 2).reshape(dimension, -1)
        offsets = np.einsum("ki,kij->kj", self.means, whitening).ravel()
        heights = np.log(self.shares) - np.log(self.lengths).sum(axis=1)
        found = np.empty(len(points))
        for part in blocks(np.broadcast_to(offsets, (len(points), offsets.size))):
            apart = (points[part] @ flat - offsets).reshape(-1, count, dimension)
            logs = heights - np.einsum("nkj,nkj->nk", apart, apart) / 2
            if rows is not None:
                logs[rows[part, None] == self.owners] = -1e300
            top = logs.max(axis=1)
            found[part] = top + np.log(np.exp(np.maximum(logs - top[:, None], -50)).sum(axis=1))
        return np.asarray(found + (points**2).sum(axis=1) / 2)


def _shapes(points: Array, weights: Array, modes: list[Rows], centres: Rows, one_in: int) -> Array:
    """For each centre, the covariance of the points that are nearest to it within its mode."""
    dimension = points.shape[1]
    shapes = np.empty((len(centres), dimension, dimension))
    for rows in modes:
        own, cloud = np.isin(centres, rows), points[rows]
        shapes[own] = whole = covariance(cloud, weights[rows])
        count = max(len(rows) // one_in, 4 * dimension + 4)
        if 2 * count <= len(rows) and own.any():
            axes, lengths = steps(whole)
            offsets = (cloud - points[centres[own], None]) @ (axes / lengths)
            nearest = np.argpartition((offsets**2).sum(axis=2), count, axis=1)[:, :count]
            near = cloud[nearest] - cloud[nearest].mean(axis=1, keepdims=True)
            shapes[own] = near.transpose(0, 2, 1) @ near / (count - 1)
    return shapes
