"""Join key columns that together give one date: year, month and day, or date and time."""

import numpy as np
from numpy.typing import NDArray

from calibrant.series import DATE, DAY_MS, Key, following
from calibrant.tables.dates import is_time, time_ms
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
    table: Table, indices: list[int], keys: list[Key]
) -> tuple[tuple[Key, ...], tuple[str, ...]]:
    """The keys and their names, with one date in the place of its first part."""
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
    if "year" in parts and ("month" in parts or "day of year" in parts):
        period = (whole("year", 1000, 9999) - 1970).astype("datetime64[Y]")
        if "month" in parts:
            period = period.astype("datetime64[M]") + (whole("month", 1, 12) - 1)
        stamps, name = period.astype(DATE), "date"
        day = "day" if "month" in parts else "day of year"
        if day in parts:
            length = (following(period).astype(DATE) - stamps).astype(np.int64) // DAY_MS
            stamps = stamps + (whole(day, 1, length) - 1) * DAY_MS
        else:
            parts = {}  # the hours of a month are a second key, not a time
    elif len(dated) == 1 and not (keys[dated[0]].astype(np.int64) % DAY_MS).any():
        stamps, name = keys[dated[0]], names[dated[0]]
        used.append(dated[0])
    else:
        return tuple(keys), tuple(names)

    if "time" in parts:
        stamps = stamps + _times(table, indices[parts["time"]], keys[parts["time"]])
        used.append(parts["time"])
    else:
        for part, (highest, milliseconds) in _CLOCK.items():
            if part not in parts:
                break
            stamps = stamps + whole(part, 0, highest) * milliseconds
    first = min(used)
    keys[first], names[first] = stamps, name
    kept = [position for position in range(len(keys)) if position == first or position not in used]
    return tuple(keys[position] for position in kept), tuple(names[position] for position in kept)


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


def _times(table: Table, index: int, key: Key) -> NDArray[np.int64]:
    cells = key.tolist()
    known = {cell: time_ms(cell) for cell in dict.fromkeys(cells)}
    for cell, milliseconds in known.items():
        if milliseconds is None:
            raise MalformedTableError(
                f"{table.place(cells.index(cell), index)}: {quote(cell)} is not a time of day. "
                "Write it as 14:30 or 14:30:00."
            )
    return np.array([known[cell] for cell in cells], dtype=np.int64)
