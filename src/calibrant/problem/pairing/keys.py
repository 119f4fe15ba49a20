"""Operations on key columns: the axis, ranges and grouping."""

import re

import numpy as np
from numpy.typing import NDArray

from calibrant.errors import StudyError
from calibrant.problem.pairing.settings import Ranges
from calibrant.series import DATE, DAY_MS, Array, Key, axis_of, following, format_label, group_codes
from calibrant.tables import parse_date

__all__ = ["axis_of", "format_key", "group_codes", "kind", "median_step", "positions", "within"]

_OFFSET = re.compile(r":\d\d(?:\.\d+)?\s*(?:z|utc|gmt|[+-][\d:]+)$", re.IGNORECASE)


def kind(key: Key) -> str:
    """What a key column holds: dates, numbers or text."""
    return {"M": "dates", "f": "numbers"}.get(key.dtype.kind, "text")


def positions(key: Key) -> Array:
    """A key of numbers or dates as numbers; dates in milliseconds."""
    return key.astype(np.int64).astype(float) if kind(key) == "dates" else key


def format_key(keys: tuple[Key, ...], row: int) -> str:
    """One row's key as text."""
    return ", ".join(
        format_label(key[row], 15 if kind(key) == "numbers" and not key[row] % 1 else 10)
        for key in keys
    )


def within(axis: Key, ranges: Ranges, local: Key | None = None) -> NDArray[np.bool_]:
    """Which rows lie in any of the ranges. A last day, month or year counts whole.

    `local` is the axis by its own zone's clocks, for ends that name no offset.
    """
    inside = np.zeros(axis.shape, dtype=bool)
    for first, last in ranges:
        if kind(axis) == "dates":
            low, high = _date_span(first)[0], _date_span(last)[1]
        elif isinstance(first, str) or isinstance(last, str):
            raise StudyError(
                f"the range [{first}, {last}] is not in numbers, but the observations have no "
                "date key. Name their date column as key, or give the range in numbers."
            )
        else:
            low, high = first, last
        if low > high:
            raise StudyError(f"the range [{first}, {last}] runs backward. Swap its ends.")
        since, until = (
            positions(axis if local is None or _OFFSET.search(str(end)) else local)
            for end in (first, last)
        )
        inside |= (since >= low) & (until <= high)
    return inside


def _date_span(end: float | str) -> tuple[float, float]:
    """The first and last instant of a year, month, day or moment."""
    text = f"{end:g}" if isinstance(end, float) else end.strip()
    if re.fullmatch(r"\d{4}(-\d\d)?", text):
        try:
            period = np.datetime64(text)
        except ValueError:
            raise StudyError(f'"{text}" is not a month. Write it as 2013-01.') from None
        first, after = positions(np.array([period, following(period)]).astype(DATE))
        return first, after - 1
    [first] = positions(np.array([parse_date(text)]))
    return first, first if ":" in text else first + DAY_MS - 1


def median_step(along: Array) -> float:
    """The median spacing of the distinct keys."""
    steps = np.diff(np.unique(along))
    return float(np.median(steps)) if steps.size else 0.0
