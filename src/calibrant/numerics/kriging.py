"""Ordinary kriging, as a matrix of weights."""

from typing import Any

import numpy as np

from calibrant.numerics.correlation import Array, Kernel, pairwise

# All heuristic.
_MAX_DENSE_WEIGHTS = 10_000_000  # 80 MB
_MAX_GLOBAL_POINTS = 2000
_NEIGHBOURS = 24
_NUGGET = 1e-8  # keeps the system of a smooth model solvable
_BATCH = 2000


def kriging_weights(known: Array, wanted: Array, kernel: Kernel) -> Any:
    """The matrix that maps values at the `known` locations to estimates at the `wanted` ones.

    Each row adds up to 1. It uses all the known points if that fits in memory, and is otherwise
    sparse, with the nearest few.
    """
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree
    from scipy.spatial.distance import cdist

    count, size = len(known), len(wanted)
    if count <= _NEIGHBOURS or (count <= _MAX_GLOBAL_POINTS and count * size <= _MAX_DENSE_WEIGHTS):
        return _solved(kernel(pairwise(known)), kernel(cdist(known, wanted))).T
    distances, near = KDTree(known).query(wanted, _NEIGHBOURS)
    weights = np.empty(near.shape)
    for start in range(0, size, _BATCH):
        own = slice(start, start + _BATCH)
        among = kernel(pairwise(known[near[own]]))
        weights[own] = _solved(among, kernel(distances[own])[..., None])[..., 0]
    starts = np.arange(size + 1) * _NEIGHBOURS
    return csr_array((weights.ravel(), near.ravel(), starts), (size, count))


def _solved(among: Array, across: Array) -> Array:
    """Solve [[R, 1], [1', 0]] [w, mu] = [r, 1] for w; leading axes are separate systems."""
    count, lead = among.shape[-1], [(0, 0)] * (among.ndim - 2)
    system = np.pad(among + _NUGGET * np.eye(count), [*lead, (0, 1), (0, 1)], constant_values=1.0)
    system[..., -1, -1] = 0.0
    sides = np.pad(across, [*lead, (0, 1), (0, 0)], constant_values=1.0)
    return np.asarray(np.linalg.solve(system, sides)[..., :-1, :], dtype=np.float64)
