"""Join key columns that together give one date: year, month and day, or date and time."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from calibrant.series import DATE, DAY_MS, Array, Key, TimeAxis
from calibrant.tables.clock import Clock, as_dates, as_ms
from calibrant.tables.dates import ANY_YEAR, is_time, read_clocks, with_clocks
from calibrant.tables.layout import TableLayout
from calibrant.tables.names import squeeze, without_unit
from calibrant.tables.table import MalformedTableError, Table, quote

_SPELLINGS = {
    "year": "year yr yyyy yy y jahr annee année an ano año anno jaar",
    "month": "month mnth mon mo mth mm m monat mois mes mese maand",
    "day": "day dy dd da d tag jour dia día giorno dag",
    "day of year": "doy dayofyear yday jday julianday",
    "hour": "hour hr hh h stunde heure hora ora uur",
    "minute": "minute min mi mn minuto",
    "second": "second sec ss",
}
_PARTS = {word: part for part, words in _SPELLINGS.items() for word in words.split()}
_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
_CLOCK = {"hour": (24, 3_600_000), "minute": (59, 60_000), "second": (60, 1000)}


def join_date_parts(
    table: Table, indices: list[int], keys: list[Key], time: TimeAxis, layout: TableLayout
) -> tuple[tuple[Key, ...], tuple[str, ...], TimeAxis, bool]:
    """The keys and their names, with one date in the place of its first part.

    Also gives what the parts show of the times, and whether the date is in `ANY_YEAR`.
    """
    names = [table.name(index) for index in indices]
    parts = _parts(table, indices, keys)
    dated = [position for position, key in enumerate(keys) if key.dtype == DATE]

    def whole(part: str, low: int, high: int | NDArray[np.int64]) -> NDArray[np.int64]:
        values = keys[parts[part]]
        if (wrong := (values < low) | (values > high) | (values % 1 != 0)).any():
            row = int(wrong.argmax())
            raise MalformedTableError(
                f"{table.place(row, indices[parts[part]])}: {values[row]:g} is not a possible "
                f"{part}{' (it needs four digits)' if part == 'year' else ''}. Correct it, or "
                'give the format of the key columns, such as dates = "%y %m %d".'
            )
        used.append(parts[part])
        return values.astype(np.int64)

    used: list[int] = []
    has_day = "day of year" in parts or {"month", "day"} <= parts.keys()
    is_yearless = layout.year is not None and "year" not in parts and has_day and not dated
    clock = Clock(time)
    if is_yearless or ("year" in parts and ("month" in parts or "day of year" in parts)):
        first_year = ANY_YEAR if "month" in parts else layout.year
        years = np.full(keys[0].size, first_year) if is_yearless else whole("year", 1000, 9999)
        months: Array = (years - 1970).astype(float) * 12
        name, count = "date", 12
        if "month" in parts:
            months, count = months + whole("month", 1, 12) - 1, 1
        day = "day" if "month" in parts else "day of year"
        if layout.calendar == "360_day" or (has_day and _is_360(months, keys[parts[day]], count)):
            time = replace(time, calendar="360_day")
        elif layout.calendar == "noleap":
            time = replace(time, calendar="noleap")
        clock = Clock(time)
        stamps = clock.at_month(months)
        if has_day:
            length = ((clock.at_month(months + count) - stamps) // DAY_MS).astype(np.int64)
            stamps = stamps + (whole(day, 1, length) - 1) * DAY_MS
        else:
            parts = {}  # the hours of a month are a second key, not a time
            time = replace(time, stamp="start", period="P1M")
        is_yearless &= count == 1
    elif len(dated) == 1 and not (clock.elapsed(as_ms(keys[dated[0]])) % DAY_MS).any():
        stamps, name = clock.elapsed(as_ms(keys[dated[0]])), names[dated[0]]
        used.append(dated[0])
    else:
        return tuple(keys), tuple(names), time, False

    key, offsets = as_dates(stamps), np.full(stamps.size, np.nan)
    if "time" in parts or "hour" in parts:
        times = np.zeros(stamps.size)
        if "time" in parts:
            times, offsets = _times(table, indices[parts["time"]], keys[parts["time"]])
            used.append(parts["time"])
        for part, (highest, milliseconds) in _CLOCK.items():
            if part not in parts or "time" in parts:
                break
            times = times + whole(part, 0, highest) * milliseconds
        key, time = with_clocks(stamps, times, offsets, replace(time, stamp=None, period=""))
    first = min(used)
    keys[first], names[first] = as_dates(clock.keys(as_ms(key))), name
    kept = [position for position in range(len(keys)) if position == first or position not in used]
    return tuple(keys[i] for i in kept), tuple(names[i] for i in kept), time, is_yearless


def _is_360(months: Array, days: Array, count: int) -> bool:
    """Whether February has a 29th and a 30th, and no month a 31st."""
    return count == 1 and days.max() == 30 and {29, 30} <= set(days[months % 12 == 1].tolist())


def _parts(table: Table, indices: list[int], keys: list[Key]) -> dict[str, int]:
    """Which key, by position, holds which part of a date."""
    parts: dict[str, int] = {}
    for position, key in enumerate(keys):
        if key.dtype.kind == "U" and is_time(str(key[0])):
            parts.setdefault("time", position)
        elif key.dtype.kind == "f" and table.names:
            word = squeeze(without_unit(table.names[indices[position]]))
            # Buoy records head both month and minute "MM".
            part = "minute" if word == "mm" and "month" in parts else _PARTS.get(word)
            if part:
                parts.setdefault(part, position)
    if table.names:
        return parts
    # Without names, only year, month and day in that order are taken for a date.
    for start in range(len(keys) - 2):
        limits = ((1000, 2999), (1, 12), (1, 31), (0, 24), (0, 59), (0, 60))
        count = 0
        for key, (low, high) in zip(keys[start:], limits, strict=False):
            if key.dtype.kind != "f" or key.min() < low or key.max() > high or (key % 1).any():
                break
            count += 1
        if count >= 3:
            return parts | {part: start + step for step, part in enumerate(_IN_ORDER[:count])}
    return parts


def _times(table: Table, index: int, key: Key) -> tuple[Array, Array]:
    times, offsets = read_clocks(key.tolist())
    for row in np.flatnonzero(np.isnan(times))[:1]:
        raise MalformedTableError(
            f"{table.place(int(row), index)}: {quote(key[row])} is not a time of day. "
            "Write it as 14:30 or 14:30:00."
        )
    return times, offsets
