"""Resolve duplicate keys."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibrant.errors import StudyError, listing
from calibrant.series import DATE, Key, Series, axis_of, format_label, group_codes
from calibrant.tables.layout import TableLayout


def are_jumps(keys: tuple[Key, ...], *, rarely: bool = False) -> bool:
    """Whether the repeated keys are events: neighbouring rows, along an axis that runs one way.

    A table that repeats every key lacks a key column instead. With `rarely`, under half may repeat.
    """
    if (axis := axis_of(keys)) is None:
        return False
    groups = group_codes(keys[:axis] + keys[axis + 1 :], keys[0].size)
    order = np.argsort(groups, kind="stable")
    steps = np.diff(keys[axis][order]).astype(float)[np.diff(groups[order]) == 0]
    if (steps > 0).any() == (steps < 0).any():
        return False
    counts = np.bincount(group_codes(keys, groups.size))
    return bool(2 * (counts > 1).sum() < counts.size or (not rarely and 1 in counts[[0, -1]]))


def resolve_duplicates(
    series: Series, lines: Sequence[int], layout: TableLayout, *, output: bool = False
) -> Series:
    """One row a key, at its first occurrence. A missing value never displaces a value.

    An output keeps both sides of a jump, and the hour that its zone's clocks show twice.
    """
    keys, values, rule = series.keys, series.values, layout.repeated
    if not keys or rule == "keep" or (keys[0][1:] > keys[0][:-1]).all():
        return series
    order = np.lexsort(keys[::-1])
    is_new = np.ones(len(order), dtype=bool)
    is_new[1:] = np.any([key[order[1:]] != key[order[:-1]] for key in keys], axis=0)
    if is_new.all():
        return series
    if output and rule is None and (layout.timezone or are_jumps(keys)):
        return series
    is_whole = output and not np.isnan(values).any()
    if is_whole and (rule == "first" or rule == "last") and are_jumps(keys, rarely=True):
        return replace(series, time=replace(series.time, jump=rule))
    if rule is None:
        duplicates = np.flatnonzero(~is_new)
        position = duplicates[order[duplicates].argmin()]
        first, second = order[position - 1], order[position]
        shown = listing(
            f"{name} = {format_label(key[second], digits=15)}"
            for name, key in zip(series.key_names, keys, strict=True)
        )
        raise StudyError(
            f"lines {lines[first]} and {lines[second]} have the same key, {shown}. "
            'Set repeated = "mean", "first", "last" or "keep", '
            "add a column to `key`, or pick rows with `where`."
            + " If the clocks went back then, set timezone."
            * (keys[axis_of(keys) or 0].dtype == DATE)
        )
    starts = np.flatnonzero(is_new)
    ordered = values[order]
    known = ~np.isnan(ordered)
    censoring = None if series.censoring is None else series.censoring[order]
    if rule == "mean":
        if censoring is not None:  # the mean of a limit and a value is known only to lie between
            low, high = (each.reduceat(censoring, starts) for each in (np.minimum, np.maximum))
            if (mixed := np.sign(low) != np.sign(high)).any():
                raise StudyError(
                    f"line {lines[order[starts[mixed.argmax()]]]} shares its key with another, and "
                    'a censored value has no mean with one of another kind. Set repeated = "keep".'
                )
            censoring = low
        with np.errstate(invalid="ignore", over="ignore"):
            sums = np.add.reduceat(np.where(known, ordered, 0.0), starts)
            merged = sums / np.add.reduceat(known.astype(np.int64), starts)
    else:
        # Missing values point at an extra NaN beyond either end, which any value outranks.
        positions = np.where(known, np.arange(len(order)), len(order) if rule == "first" else -1)
        pick = np.minimum if rule == "first" else np.maximum
        picked = pick.reduceat(positions, starts)
        merged = np.append(ordered, np.nan)[picked]
        censoring = None if censoring is None else np.append(censoring, np.int8(0))[picked]
    in_file_order = np.argsort(order[starts])
    rows = order[starts][in_file_order]
    censoring = None if censoring is None else censoring[in_file_order]
    return replace(series.take(rows), values=merged[in_file_order], censoring=censoring)
