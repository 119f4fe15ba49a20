"""Dominance and spread. Each row holds one point's objectives, all minimised."""

import moocore
import numpy as np
from numpy.typing import NDArray

from calibrant.series import Array

_MOST_EXACT = 4  # objectives; the exact hypervolume takes exponential time


def non_dominated(objectives: Array) -> NDArray[np.intp]:
    """The rows that no other beats in every objective; of equal rows, the first."""
    if objectives.shape[1] == 1:
        return np.array([objectives.argmin()])
    return np.flatnonzero(moocore.is_nondominated(objectives))


def ranks(objectives: Array) -> NDArray[np.intp]:
    """Each row's front: 0 if it is not dominated, 1 if only by those, and so on."""
    if objectives.shape[1] == 1:
        return np.unique(objectives[:, 0], return_inverse=True)[1]
    return np.asarray(moocore.pareto_rank(objectives), dtype=np.intp)


def crowding(objectives: Array) -> Array:
    """The room around each row: the summed gaps between its neighbours; Deb et al. (2002)."""
    room = np.zeros(len(objectives))
    for column in objectives.T:
        order = np.argsort(column, kind="stable")
        ordered = column[order]
        if span := ordered[-1] - ordered[0]:
            room[order[1:-1]] += (ordered[2:] - ordered[:-2]) / span
            room[order[[0, -1]]] = np.inf
    return room


def thinned(objectives: Array, size: int) -> NDArray[np.intp]:
    """So many rows, found by dropping the most crowded few at a time, which leaves no holes."""
    kept = np.arange(len(objectives))
    while kept.size > size:
        drop = max(1, (kept.size - size) // 8)
        kept = np.delete(kept, np.argsort(crowding(objectives[kept]), kind="stable")[:drop])
    return kept


def survivors(objectives: Array, size: int) -> NDArray[np.intp]:
    """The best fronts, and the most spread out of the one that does not fit whole."""
    if len(objectives) <= size:
        return np.arange(len(objectives))
    rank = ranks(objectives)
    last = np.sort(rank)[size - 1]
    whole, split = np.flatnonzero(rank < last), np.flatnonzero(rank == last)
    return np.concatenate([whole, split[thinned(objectives[split], size - whole.size)]])


def scaled(objectives: Array, front: Array) -> Array:
    """With 0 at the front's best value of each objective, and 1 at its worst."""
    low, span = front.min(axis=0), np.ptp(front, axis=0)
    shares: Array = (objectives - low) / np.where(span > 0, span, 1)
    return shares


def compromise(front: Array) -> int:
    """The row nearest to the ideal point, which has the best of every objective."""
    return int(np.linalg.norm(scaled(front, front), axis=1).argmin())


def hypervolume(objectives: Array, front: Array) -> float:
    """The share of the box around `front`, with a tenth more on the bad side, that is dominated."""
    shares = scaled(objectives, front) / 1.1
    shares, corner = shares[(shares < 1).all(axis=1)], np.ones(front.shape[1])
    if not shares.size:
        return 0.0
    if corner.size > _MOST_EXACT:
        return float(moocore.hv_approx(shares, ref=corner, nsamples=4096))
    return float(moocore.hypervolume(shares, ref=corner))
