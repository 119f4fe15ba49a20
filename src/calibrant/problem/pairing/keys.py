"""Operations on key columns: the axis, ranges, periods and grouping."""

import re

import numpy as np
from numpy.typing import NDArray

from calibrant.errors import StudyError
from calibrant.problem.pairing.settings import Period, Ranges
from calibrant.series import DATE, DAY_MS, Array, Key, following, format_label
from calibrant.tables import parse_date

_UNITS = {"minute": "m", "hour": "h", "day": "D", "week": "W", "month": "M", "year": "Y"}


def kind(key: Key) -> str:
    """What a key column holds: dates, numbers or text."""
    return {"M": "dates", "f": "numbers"}.get(key.dtype.kind, "text")


def axis_of(keys: tuple[Key, ...]) -> int | None:
    """The column along which values run: the last of dates, or else the last of numbers."""
    for wanted in ("dates", "numbers"):
        found = [i for i, key in enumerate(keys) if kind(key) == wanted]
        if found:
            return found[-1]
    return None


def positions(key: Key) -> Array:
    """A key of numbers or dates as numbers; dates in milliseconds."""
    return key.astype(np.int64).astype(float) if kind(key) == "dates" else key


def format_key(keys: tuple[Key, ...], row: int) -> str:
    """One row's key as text."""
    return ", ".join(format_label(key[row]) for key in keys)


def within(axis: Key, ranges: Ranges) -> NDArray[np.bool_]:
    """Which rows lie in any of the ranges. A last day, month or year counts whole."""
    inside = np.zeros(axis.shape, dtype=bool)
    along = positions(axis)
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
        inside |= (along >= low) & (along <= high)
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


def periods(axis: Key, every: Period | float) -> tuple[Key, Key]:
    """For each row, the start of its period and the start of the next. Weeks begin on Monday."""
    if isinstance(every, str) != (kind(axis) == "dates"):
        raise StudyError(
            f"aggregate: every = {every!r} does not suit a key of {kind(axis)}. "
            'Use a period such as "month" for dates, and a width for numbers. Years '
            'become dates with dates = "%Y".'
        )
    if not isinstance(every, str):
        index = np.floor(axis / every + 1e-9)  # so that 0.3 / 0.1 is in bin 3
        return index * every, (index + 1) * every
    # NumPy's weeks begin on Thursday, as 1970 did.
    shift = np.timedelta64(3 if every == "week" else 0, "D")
    period = (axis + shift).astype(f"datetime64[{_UNITS[every]}]")
    return period.astype(DATE) - shift, following(period).astype(DATE) - shift


def group_codes(keys: tuple[Key, ...], size: int) -> NDArray[np.intp]:
    """An integer code for each row, equal for equal keys, and in their sorted order."""
    codes = np.zeros(size, dtype=np.intp)
    for key in keys:
        distinct, index = np.unique(key, return_inverse=True)
        codes = np.unique(codes * distinct.size + index, return_inverse=True)[1]
    return codes


def median_step(along: Array) -> float:
    """The median spacing of the distinct keys."""
    steps = np.diff(np.unique(along))
    return float(np.median(steps)) if steps.size else 0.0
