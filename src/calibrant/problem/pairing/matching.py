"""Join simulated rows to observed keys, with linear interpolation along the axis."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calibrant.errors import OutputError, ShortOutputError, StudyError
from calibrant.problem.pairing.keys import (
    axis_of,
    format_key,
    group_codes,
    kind,
    median_step,
    positions,
)
from calibrant.series import Array, Key, Rows, Series, stacked

# Heuristics. Simulators print keys to few digits, so keys within this fraction of the median
# step are equal; but never beyond a hundredth of the smallest step.
_KEY_TOLERANCE = 1e-4
_MAX_STEP_RATIO = 100


@dataclass(frozen=True)
class Interpolation:
    """Linear interpolation: each value lies `fraction` of the way from row `before` to `after`."""

    before: Rows
    after: Rows
    fraction: Array | None = None

    def take(self, values: Array) -> Array:
        """The interpolated values."""
        taken = values[self.before]
        return (
            taken if self.fraction is None else taken + self.fraction * (values[self.after] - taken)
        )


def comparable(simulated: tuple[Key, ...], observed: tuple[Key, ...]) -> tuple[Key, ...]:
    """The simulated key columns, converted to the types of the observed ones."""
    if len(simulated) != len(observed):
        raise StudyError(
            f"the simulated key has {len(simulated)} columns and the observed key "
            f"{len(observed)}. Name the same columns, in the same order, on both sides."
        )
    columns = []
    for sim, obs in zip(simulated, observed, strict=True):
        if {kind(sim), kind(obs)} == {"text", "numbers"}:
            # Names such as 101, 102 and 7b are text in one file and may be numbers in the other.
            columns.append(sim if kind(sim) == "text" else _as_text(sim))
        elif kind(sim) == kind(obs):
            columns.append(sim)
        else:
            raise StudyError(
                f"the simulated key holds {kind(sim)} ({format_key((sim,), 0)}) but the observed "
                f"key holds {kind(obs)} ({format_key((obs,), 0)}). Name columns of one kind, "
                "or leave out the simulated key to pair by position."
            )
    return tuple(columns)


def by_column(outputs: Mapping[str, Series], observed: Series) -> Series | None:
    """The columns of a wide table as one output, if one of the observed keys holds their names."""
    for place, key in enumerate(observed.keys):
        distinct = np.unique(key)
        names = (_as_text(distinct) if kind(key) == "numbers" else distinct).tolist()
        columns = [outputs[name] for name in names if name in outputs]
        if columns and all(len(each.keys) == len(observed.keys) - 1 for each in columns):
            long = stacked(columns, [name for name in names if name in outputs], "column")
            order = np.insert(np.arange(len(long.keys) - 1), place, len(long.keys) - 1).tolist()
            keys = tuple(long.keys[i] for i in order)
            return Series(long.values, keys, tuple(long.key_names[i] for i in order))
    return None


def joint_codes(
    simulated: tuple[Key, ...], observed: tuple[Key, ...], sizes: tuple[int, int]
) -> list[Rows]:
    """Group codes for the simulated and the observed rows, equal where their keys are."""
    joined = tuple(
        np.concatenate([sim, obs if kind(obs) == kind(sim) else _as_text(obs)])
        for sim, obs in zip(simulated, observed, strict=True)
    )
    return np.split(group_codes(joined, sum(sizes)), [sizes[0]])


def match_keys(
    simulated: tuple[Key, ...], observed: tuple[Key, ...], interpolate: bool
) -> Interpolation:
    """Match exactly on every key column but the axis, and interpolate along that."""
    if (named := _by_name(simulated, observed)) is not None:
        return Interpolation(named, named)
    axis = axis_of(observed)
    if axis is not None and kind(simulated[axis]) == "text":
        axis = None
    sizes = simulated[0].size, observed[0].size
    others = [i for i in range(len(observed)) if i != axis]
    sim_groups, obs_groups = joint_codes(
        tuple(simulated[i] for i in others), tuple(observed[i] for i in others), sizes
    )
    sim = np.zeros(sizes[0]) if axis is None else positions(simulated[axis])
    obs = np.zeros(sizes[1]) if axis is None else positions(observed[axis])
    sim_order = np.lexsort((sim, sim_groups))
    obs_order = np.argsort(obs_groups, kind="stable")
    sim_sorted = sim_groups[sim_order]
    groups, starts = np.unique(obs_groups[obs_order], return_index=True)

    before, after = np.empty((2, sizes[1]), dtype=np.intp)
    fraction = np.zeros(sizes[1])
    for group, wanted in zip(groups, np.split(obs_order, starts[1:]), strict=True):
        rows = sim_order[slice(*np.searchsorted(sim_sorted, [group, group + 1]))]
        _check_coverage(simulated, observed, rows, wanted, sim[rows], obs[wanted])
        left, right, fraction[wanted] = _bracket(sim[rows], obs[wanted])
        before[wanted], after[wanted] = rows[left], rows[right]
    if fraction.any() and not interpolate:
        raise ShortOutputError(
            f"nothing was simulated at {format_key(observed, int(np.argmax(fraction > 0)))}. "
            "Make the model print there, or remove interpolate = false."
        )
    return Interpolation(before, after, fraction if fraction.any() else None)


def _by_name(simulated: tuple[Key, ...], observed: tuple[Key, ...]) -> Rows | None:
    """The fast path for one text key, if each name was simulated exactly once."""
    if len(observed) > 1 or {kind(simulated[0]), kind(observed[0])} != {"text"}:
        return None
    rows = dict(zip(simulated[0].tolist(), range(simulated[0].size), strict=True))
    found = [rows.get(name, -1) for name in observed[0].tolist()]
    return None if len(rows) < simulated[0].size or -1 in found else np.array(found, dtype=np.intp)


def _check_coverage(
    simulated: tuple[Key, ...],
    observed: tuple[Key, ...],
    rows: Rows,
    wanted: Rows,
    sim: Array,
    obs: Array,
) -> None:
    if not rows.size:
        raise ShortOutputError(
            f"nothing was simulated for {format_key(observed, wanted[0])} (the first simulated key "
            f"is {format_key(simulated, 0)}). Check the spelling on both sides, or remove that row."
        )
    duplicates = np.flatnonzero(np.diff(sim) == 0)
    if duplicates.size:
        raise OutputError(
            f"the simulated key {format_key(simulated, rows[duplicates[0]])} is repeated. Add a "
            'column to key, or set repeated = "mean", "first" or "last".'
        )
    tolerance = _tolerance(sim)
    early, late = obs < sim[0] - tolerance, obs > sim[-1] + tolerance
    if early.any() or late.any():
        outside = wanted[early | late]
        error = StudyError if early.any() else ShortOutputError
        raise error(
            f"{outside.size} observations, such as that at {format_key(observed, outside[0])}, lie "
            f"outside the simulated period, {format_key(simulated, rows[0])} to "
            f"{format_key(simulated, rows[-1])}. Simulate a longer one, or narrow "
            "calibrate = [a, b]."
        )


def _bracket(sim: Array, obs: Array) -> tuple[Rows, Rows, Array]:
    tolerance = _tolerance(sim)
    left = np.maximum(np.searchsorted(sim, obs + tolerance, side="right") - 1, 0)
    between = (obs - sim[left] > tolerance) & (left < sim.size - 1)
    right = left + between
    fraction = np.zeros(obs.size)
    np.divide(obs - sim[left], sim[right] - sim[left], out=fraction, where=between)
    return left, right, fraction


def _tolerance(sim: Array) -> float:
    if sim.size == 1:
        return 1e-12 * abs(float(sim[0]))
    return _KEY_TOLERANCE * min(median_step(sim), _MAX_STEP_RATIO * float(np.diff(sim).min()))


def _as_text(key: Key) -> Key:
    return np.array([f"{value:.15g}" for value in key.tolist()])
