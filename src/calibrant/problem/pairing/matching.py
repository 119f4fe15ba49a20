"""Find, for each observed key, the simulated rows that answer it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calibrant.errors import OutputError, ShortOutputError, StudyError
from calibrant.problem.pairing.keys import (
    axis_of,
    format_key,
    group_codes,
    kind,
    positions,
    usual_step,
)
from calibrant.series import Array, Key, Rows, Series, stacked

# Simulators print keys to few digits; this share of a step counts as the same key.
_SAME = 1e-4


@dataclass(frozen=True)
class Match:
    """Each wanted value lies `share` of the way from row `before` to row `after`."""

    before: Rows
    after: Rows
    share: Array | None = None

    def take(self, values: Array) -> Array:
        """The wanted values."""
        taken = values[self.before]
        return taken if self.share is None else taken + self.share * (values[self.after] - taken)


def comparable(simulated: tuple[Key, ...], observed: tuple[Key, ...]) -> tuple[Key, ...]:
    """The simulated key columns in the kinds of the observed ones."""
    if len(simulated) != len(observed):
        raise StudyError(
            f"the simulated key has {len(simulated)} columns and the observed key "
            f"{len(observed)}. Name the same columns, in the same order, on both sides."
        )
    columns = []
    for ours, theirs in zip(simulated, observed, strict=True):
        if {kind(ours), kind(theirs)} == {"text", "numbers"}:
            # Names such as 101, 102 and 7b are text in one file and may be numbers in the other.
            columns.append(ours if kind(ours) == "text" else _as_text(ours))
        elif kind(ours) == kind(theirs):
            columns.append(ours)
        else:
            raise StudyError(
                f"the simulated key holds {kind(ours)} ({format_key((ours,), 0)}) but the observed "
                f"key holds {kind(theirs)} ({format_key((theirs,), 0)}). Name columns of one kind, "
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


def shared_labels(
    simulated: tuple[Key, ...], observed: tuple[Key, ...], sizes: tuple[int, int]
) -> list[Rows]:
    """Number the distinct keys of both sides alike."""
    joined = tuple(
        np.concatenate([ours, theirs if kind(theirs) == kind(ours) else _as_text(theirs)])
        for ours, theirs in zip(simulated, observed, strict=True)
    )
    return np.split(group_codes(joined, sum(sizes)), [sizes[0]])


def match_keys(simulated: tuple[Key, ...], observed: tuple[Key, ...], interpolate: bool) -> Match:
    """Match exactly on every key column but the axis, and interpolate along that."""
    if (named := _by_name(simulated, observed)) is not None:
        return Match(named, named)
    axis = axis_of(observed)
    if axis is not None and kind(simulated[axis]) == "text":
        axis = None
    sizes = simulated[0].size, observed[0].size
    others = [i for i in range(len(observed)) if i != axis]
    our_groups, their_groups = shared_labels(
        tuple(simulated[i] for i in others), tuple(observed[i] for i in others), sizes
    )
    ours = np.zeros(sizes[0]) if axis is None else positions(simulated[axis])
    theirs = np.zeros(sizes[1]) if axis is None else positions(observed[axis])
    our_order = np.lexsort((ours, our_groups))
    their_order = np.argsort(their_groups, kind="stable")
    our_sorted = our_groups[our_order]
    groups, starts = np.unique(their_groups[their_order], return_index=True)

    before, after = np.empty((2, sizes[1]), dtype=np.intp)
    share = np.zeros(sizes[1])
    for group, wanted in zip(groups, np.split(their_order, starts[1:]), strict=True):
        rows = our_order[slice(*np.searchsorted(our_sorted, [group, group + 1]))]
        _check_cover(simulated, observed, rows, wanted, ours[rows], theirs[wanted])
        left, right, share[wanted] = _bracket(ours[rows], theirs[wanted])
        before[wanted], after[wanted] = rows[left], rows[right]
    if share.any() and not interpolate:
        raise ShortOutputError(
            f"nothing was simulated at {format_key(observed, int(np.argmax(share > 0)))}. "
            "Make the model print there, or remove interpolate = false."
        )
    return Match(before, after, share if share.any() else None)


def _by_name(simulated: tuple[Key, ...], observed: tuple[Key, ...]) -> Rows | None:
    """The quick way for one column of names, if each was simulated, and only once."""
    if len(observed) > 1 or {kind(simulated[0]), kind(observed[0])} != {"text"}:
        return None
    rows = dict(zip(simulated[0].tolist(), range(simulated[0].size), strict=True))
    found = [rows.get(name, -1) for name in observed[0].tolist()]
    return None if len(rows) < simulated[0].size or -1 in found else np.array(found, dtype=np.intp)


def _check_cover(
    simulated: tuple[Key, ...],
    observed: tuple[Key, ...],
    rows: Rows,
    wanted: Rows,
    ours: Array,
    theirs: Array,
) -> None:
    if not rows.size:
        raise ShortOutputError(
            f"nothing was simulated for {format_key(observed, wanted[0])} (the first simulated key "
            f"is {format_key(simulated, 0)}). Check the spelling on both sides, or remove that row."
        )
    repeats = np.flatnonzero(np.diff(ours) == 0)
    if repeats.size:
        raise OutputError(
            f"the simulated key {format_key(simulated, rows[repeats[0]])} is repeated. Add a "
            'column to key, or set repeated = "mean", "first" or "last".'
        )
    slack = _slack(ours)
    early, late = theirs < ours[0] - slack, theirs > ours[-1] + slack
    if early.any() or late.any():
        outside = wanted[early | late]
        error = StudyError if early.any() else ShortOutputError
        raise error(
            f"{outside.size} observations, such as that at {format_key(observed, outside[0])}, lie "
            f"outside the simulated period, {format_key(simulated, rows[0])} to "
            f"{format_key(simulated, rows[-1])}. Simulate a longer one, or narrow "
            "calibrate = [a, b]."
        )


def _bracket(ours: Array, theirs: Array) -> tuple[Rows, Rows, Array]:
    slack = _slack(ours)
    left = np.maximum(np.searchsorted(ours, theirs + slack, side="right") - 1, 0)
    between = (theirs - ours[left] > slack) & (left < ours.size - 1)
    right = left + between
    share = np.zeros(theirs.size)
    np.divide(theirs - ours[left], ours[right] - ours[left], out=share, where=between)
    return left, right, share


def _slack(ours: Array) -> float:
    if ours.size == 1:
        return 1e-12 * abs(float(ours[0]))
    return _SAME * min(usual_step(ours), 100 * float(np.diff(ours).min()))


def _as_text(key: Key) -> Key:
    return np.array([f"{value:.15g}" for value in key.tolist()])
