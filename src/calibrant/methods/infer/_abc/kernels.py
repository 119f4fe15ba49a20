"""The ABC-SMC proposal: a mixture of perturbation kernels around the particles.

All is in normal scores, in which the prior is standard normal.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._abc.distance import blocks
from calibrant.numerics.clustering import Rows, covariance, find_clusters
from calibrant.numerics.importance_sampling import systematic_resample
from calibrant.series import Array

# Heuristics; benchmarks/sbibm.py measures them together.
_CENTRES = 100
_NEIGHBOUR_DIVISORS = (1, 4, 12)  # a local covariance uses the nearest 1 / this of its mode
# Defensive components (Hesterberg, 1995), so that no tail gets a huge importance weight.
_DEFENSIVE_WEIGHT, _DEFENSIVE_CENTRES, _DEFENSIVE_INFLATION = 0.1, 20, 6.0


def principal_axes(covariances: Array) -> tuple[Array, Array]:
    """The eigenvectors of covariances, and the standard deviations along them, at most 1."""
    variances, axes = np.linalg.eigh(covariances)
    floor = np.maximum(1e-14 * variances[..., -1:], 1e-22)
    return axes, np.sqrt(np.minimum(np.maximum(variances, floor), 1.0))


def pcn_mean(origins: Array, axes: Array, deviations: Array) -> Array:
    """The mean of a preconditioned Crank-Nicolson proposal; Cotter et al. (2013).

    It leaves the prior invariant. A small deviation gives a random walk, and 1 a draw from the
    prior.
    """
    along = np.einsum("...ij,...i->...j", axes, origins) * np.sqrt(1 - deviations**2)
    return np.asarray(np.einsum("...ij,...j->...i", axes, along))


@dataclass(frozen=True, eq=False)
class KernelMixture:
    """A mixture of normal kernels. `owners` has the row of the particle behind each."""

    owners: Rows
    mixture_weights: Array
    means: Array
    axes: Array
    deviations: Array

    @classmethod
    def around(
        cls,
        points: Array,
        weights: Array,
        rows: Rows,
        rng: Generator,
        clusters: list[Rows] | None = None,
    ) -> Self:
        """Kernels with nearest-neighbour covariances; Filippi et al. (2013).

        The neighbourhood's size maximises the expected effective sample size per run, which goes as
        one over the posterior mean of prior / proposal; Alsing et al. (2018). No neighbourhood
        spans two modes, or two of the given `clusters`.
        """
        weights = weights / weights.sum()
        picks = systematic_resample(weights, _CENTRES, rng)
        centres, counts = np.unique(picks, return_counts=True)
        defensive = rng.permutation(len(centres))[:_DEFENSIVE_CENTRES]
        mixture_weights = np.r_[
            (1 - _DEFENSIVE_WEIGHT) * counts / _CENTRES,
            _DEFENSIVE_WEIGHT * counts[defensive] / counts[defensive].sum(),
        ]
        groups, origins = clusters or [np.arange(len(points))], np.r_[centres, centres[defensive]]
        modes = [group[mode] for group in groups for mode in find_clusters(points[group])]
        covariances = [
            _local_covariances(points, weights, modes, centres, each)
            for each in _NEIGHBOUR_DIVISORS
        ]
        candidates = []
        for local in covariances[:1] + [
            each for each in covariances if not np.array_equal(each, covariances[0])
        ]:
            axes, deviations = principal_axes(
                np.concatenate([local, _DEFENSIVE_INFLATION * local[defensive]])
            )
            means = pcn_mean(points[origins], axes, deviations)
            candidates.append(cls(rows[origins], mixture_weights, means, axes, deviations))
        return min(
            candidates,
            key=lambda each: np.logaddexp.reduce(np.log(weights) - each.log_ratio(points, rows)),
        )

    @property
    def mean_covariance(self) -> Array:
        """The weighted mean of the kernels' covariances."""
        scaled = self.axes * self.deviations[:, None, :]
        return np.asarray(np.einsum("k,kij,klj->il", self.mixture_weights, scaled, scaled))

    def draw(self, count: int, rng: Generator) -> Array:
        """`count` draws from the mixture."""
        picks = rng.choice(len(self.mixture_weights), count, p=self.mixture_weights)
        along = rng.standard_normal((count, self.means.shape[1])) * self.deviations[picks]
        return np.asarray(self.means[picks] + np.einsum("kij,kj->ki", self.axes[picks], along))

    def log_ratio(self, points: Array, rows: Rows | None = None) -> Array:
        """log(proposal density / prior density).

        The kernel centred on a point's own row is left out, as it would bias that point's weight.
        """
        count, dimension = self.means.shape
        whitening = self.axes / self.deviations[:, None, :]
        flat = whitening.transpose(1, 0, 2).reshape(dimension, -1)
        offsets = np.einsum("ki,kij->kj", self.means, whitening).ravel()
        log_norms = np.log(self.mixture_weights) - np.log(self.deviations).sum(axis=1)
        found = np.empty(len(points))
        for part in blocks(np.broadcast_to(offsets, (len(points), offsets.size))):
            white = (points[part] @ flat - offsets).reshape(-1, count, dimension)
            log_terms = log_norms - np.einsum("nkj,nkj->nk", white, white) / 2
            if rows is not None:
                log_terms[rows[part, None] == self.owners] = -1e300
            top = log_terms.max(axis=1)
            found[part] = top + np.log(
                np.exp(np.maximum(log_terms - top[:, None], -50)).sum(axis=1)
            )
        return np.asarray(found + (points**2).sum(axis=1) / 2)


def _local_covariances(
    points: Array, weights: Array, modes: list[Rows], centres: Rows, divisor: int
) -> Array:
    """For each centre, the covariance of the points that are nearest to it within its mode."""
    dimension = points.shape[1]
    covariances = np.empty((len(centres), dimension, dimension))
    for rows in modes:
        own, cluster = np.isin(centres, rows), points[rows]
        covariances[own] = whole = covariance(cluster, weights[rows])
        count = max(len(rows) // divisor, 4 * dimension + 4)
        if 2 * count <= len(rows) and own.any():
            axes, deviations = principal_axes(whole)
            offsets = (cluster - points[centres[own], None]) @ (axes / deviations)
            nearest = np.argpartition((offsets**2).sum(axis=2), count, axis=1)[:, :count]
            near = cluster[nearest] - cluster[nearest].mean(axis=1, keepdims=True)
            covariances[own] = near.transpose(0, 2, 1) @ near / (count - 1)
    return covariances
