"""Resolve duplicate keys."""

from collections.abc import Sequence

import numpy as np

from calibrant.errors import StudyError, listing
from calibrant.series import Series, format_label


def resolve_duplicates(series: Series, lines: Sequence[int], rule: str | None) -> Series:
    """One row a key, at its first occurrence. A missing value never displaces a value."""
    keys, values = series.keys, series.values
    if not keys or rule == "keep" or (keys[0][1:] > keys[0][:-1]).all():
        return series
    order = np.lexsort(keys[::-1])
    is_new = np.ones(len(order), dtype=bool)
    is_new[1:] = np.any([key[order[1:]] != key[order[:-1]] for key in keys], axis=0)
    if is_new.all():
        return series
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
        )
    starts = np.flatnonzero(is_new)
    ordered = values[order]
    known = ~np.isnan(ordered)
    if rule == "mean":
        with np.errstate(invalid="ignore", over="ignore"):
            sums = np.add.reduceat(np.where(known, ordered, 0.0), starts)
            merged = sums / np.add.reduceat(known.astype(np.int64), starts)
    else:
        # Missing values point at an extra NaN beyond either end, which any value outranks.
        positions = np.where(known, np.arange(len(order)), len(order) if rule == "first" else -1)
        pick = np.minimum if rule == "first" else np.maximum
        merged = np.append(ordered, np.nan)[pick.reduceat(positions, starts)]
    in_file_order = np.argsort(order[starts])
    rows = order[starts][in_file_order]
    return Series(merged[in_file_order], tuple(key[rows] for key in keys), series.key_names)
