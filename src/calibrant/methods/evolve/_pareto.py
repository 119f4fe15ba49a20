"""Pareto dominance, crowding and hypervolume. A row holds a point's objectives, all minimised."""

import moocore
import numpy as np
from numpy.typing import NDArray

from calibrant.series import Array

# Heuristics.
_MAX_EXACT_OBJECTIVES = 4  # the exact hypervolume takes time exponential in their number
_HYPERVOLUME_SAMPLES = 4096  # of its approximation, for more objectives
_REFERENCE_POINT = 1.1  # of the hypervolume, where the ideal point is 0 and the nadir 1
_PRUNING_DIVISOR = 8  # an eighth of the excess is dropped between updates of the distances


def non_dominated(objectives: Array) -> NDArray[np.intp]:
    """The indices of the non-dominated rows; of equal rows, the first."""
    if objectives.shape[1] == 1:
        return np.array([objectives.argmin()])
    return np.flatnonzero(moocore.is_nondominated(objectives))


def pareto_ranks(objectives: Array) -> NDArray[np.intp]:
    """Non-dominated sorting: rank 0 if not dominated, 1 if only by rank 0, and so on."""
    if objectives.shape[1] == 1:
        return np.unique(objectives[:, 0], return_inverse=True)[1]
    return np.asarray(moocore.pareto_rank(objectives), dtype=np.intp)


def crowding_distance(objectives: Array) -> Array:
    """The sum of the normalised gaps between each row's neighbours; Deb et al. (2002)."""
    distance = np.zeros(len(objectives))
    for column in objectives.T:
        order = np.argsort(column, kind="stable")
        ordered = column[order]
        if span := ordered[-1] - ordered[0]:
            distance[order[1:-1]] += (ordered[2:] - ordered[:-2]) / span
            distance[order[[0, -1]]] = np.inf
    return distance


def pruned(objectives: Array, size: int) -> NDArray[np.intp]:
    """Prune to `size` rows. Dropping the most crowded a few at a time leaves no gaps."""
    kept = np.arange(len(objectives))
    while kept.size > size:
        drop = max(1, (kept.size - size) // _PRUNING_DIVISOR)
        kept = np.delete(
            kept, np.argsort(crowding_distance(objectives[kept]), kind="stable")[:drop]
        )
    return kept


def survivors(objectives: Array, size: int) -> NDArray[np.intp]:
    """NSGA-II's survivor selection: whole fronts by rank, and the last one pruned by crowding."""
    if len(objectives) <= size:
        return np.arange(len(objectives))
    rank = pareto_ranks(objectives)
    last = np.sort(rank)[size - 1]
    whole, split = np.flatnonzero(rank < last), np.flatnonzero(rank == last)
    return np.concatenate([whole, split[pruned(objectives[split], size - whole.size)]])


def normalised(objectives: Array, front: Array) -> Array:
    """With 0 at the front's ideal point, and 1 at its nadir point."""
    low, span = front.min(axis=0), np.ptp(front, axis=0)
    unit: Array = (objectives - low) / np.where(span > 0, span, 1)
    return unit


def compromise(front: Array) -> int:
    """The row nearest to the ideal point, which has the best of every objective."""
    return int(np.linalg.norm(normalised(front, front), axis=1).argmin())


def hypervolume(objectives: Array, front: Array) -> float:
    """The dominated fraction of the box from `front`'s ideal point to the reference point."""
    unit = normalised(objectives, front) / _REFERENCE_POINT
    unit, reference = unit[(unit < 1).all(axis=1)], np.ones(front.shape[1])
    if not unit.size:
        return 0.0
    if reference.size > _MAX_EXACT_OBJECTIVES:
        return float(moocore.hv_approx(unit, ref=reference, nsamples=_HYPERVOLUME_SAMPLES))
    return float(moocore.hypervolume(unit, ref=reference))
