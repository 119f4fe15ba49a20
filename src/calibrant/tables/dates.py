"""Parse dates and times of day. The day-month order is inferred for a whole column at once."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, timedelta
from itertools import repeat

import numpy as np

from calibrant.errors import StudyError
from calibrant.series import DATE, DAY_MS, Key
from calibrant.tables.table import MalformedTableError, quote

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for length in (3, 4, None)
}
_MONTH = "|".join(_MONTHS)
_CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s*([ap]m)?\s*(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d{4}[-/](?:0\d|1[0-2])"
    rf"|\d\d?\.?[- /]?(?:{_MONTH})\.?[- /]?(?:\d{{4}}|\d\d)|\d{{4}}[- /](?:{_MONTH})[- /]\d\d?"
    rf"|(?:{_MONTH})\.?[- /](?:\d\d?(?:,? |[-/]))?\d{{4}}"
)
_TIMESTAMP = re.compile(rf"({_DAY})(?:(?:[t_]|,?\s+)({_CLOCK}))?", re.IGNORECASE)
_DATE = re.compile(_DAY, re.IGNORECASE)
_TIME = re.compile(_CLOCK, re.IGNORECASE)
_PARTS = re.compile(r"\d+|[a-z]+")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?)?")
_ZERO_DIGITS = str.maketrans("123456789", "000000000")
_EPOCH = datetime(1970, 1, 1)

Locator = Callable[[str], str]
"""Gives a cell's location, as the prefix of an error message."""


def is_date(cell: str) -> bool:
    """Whether the cell has the form of a date, with or without a time."""
    return _TIMESTAMP.fullmatch(cell) is not None


def is_time(cell: str) -> bool:
    """Whether the cell has the form of a time of day."""
    return _TIME.fullmatch(cell) is not None


def parse_date(text: str) -> np.datetime64:
    """Parse one unambiguous date, or date and time."""
    try:
        stamp: np.datetime64 = read_dates([text.strip()], None, lambda _: "")[0]
    except StudyError:
        raise StudyError(
            f"{quote(text)} is not a date, or could be more than one. "
            "Write it as 2020-04-03 or 2020-04-03 14:30."
        ) from None
    return stamp


def read_dates(cells: list[str], date_format: str | None, place: Locator) -> Key:
    """A column of trimmed cells as `DATE`. Times with an offset are moved to UTC."""
    if date_format is not None and "%" in date_format:
        known = {cell: _parse_formatted(cell, date_format, place) for cell in dict.fromkeys(cells)}
        return np.fromiter(map(known.__getitem__, cells), np.int64, len(cells)).view(DATE)
    iso = _iso_dates(cells)
    return _parse_inferred(cells, date_format, place) if iso is None else iso


def fits_format(cell: str, date_format: str) -> bool:
    """Whether the cell is a date in this strptime format."""
    try:
        datetime.strptime(cell, date_format)
    except ValueError:
        return False
    return True


def time_ms(cell: str) -> int | None:
    """Milliseconds from midnight, less the offset. 24:00 is the end of the day."""
    if not (match := _TIME.fullmatch(cell)):
        return None
    hour, minute, second = int(match[1]), int(match[2]), int(match[3] or 0)
    if minute > 59 or second > 60 or (hour, minute, second) > (24, 0, 0):
        return None
    if match[5]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match[5].lower() == "pm")
    if match[6] and match[6][0] in "+-":
        offset = int(match[6][1:3]) * 60 + int(match[6][3:].lstrip(":") or 0)
        minute -= offset if match[6][0] == "+" else -offset
    return ((hour * 60 + minute) * 60 + second) * 1000 + int((match[4] or "").ljust(3, "0")[:3])


def _iso_dates(cells: list[str]) -> Key | None:
    if not _ISO.fullmatch(cells[0]):
        return None
    # NumPy also takes "today" and "1234", so check the few distinct digit patterns first.
    patterns = set("\n".join(cells).translate(_ZERO_DIGITS).split("\n"))
    if not all(map(_ISO.fullmatch, patterns)):
        return None
    try:
        return np.array(cells, dtype=DATE)
    except ValueError:
        return None


def _parse_formatted(cell: str, date_format: str, place: Locator) -> int:
    try:
        stamp = datetime.strptime(cell, date_format)
    except ValueError:
        raise MalformedTableError(
            f'{place(cell)}{quote(cell)} does not fit dates = "{date_format}". Correct one of them.'
        ) from None
    epoch = _EPOCH.replace(tzinfo=UTC) if stamp.tzinfo else _EPOCH
    return (stamp - epoch) // timedelta(milliseconds=1)


def _parse_inferred(cells: list[str], order: str | None, place: Locator) -> Key:
    days, times = _days_and_times(cells, place)
    clock_ms = {time: time_ms(time) if time else 0 for time in dict.fromkeys(times)}
    zoned = {bool(match[6]): time for time in clock_ms if (match := _TIME.fullmatch(time))}
    if len(zoned) == 2:
        without, within = (cells[times.index(zoned[has])] for has in (False, True))
        raise MalformedTableError(
            f"{place(without)}{quote(without)} has no time zone, "
            f"but {quote(within)} has. Give all times one, or none."
        )
    parts = {day: _PARTS.findall(day.lower()) for day in dict.fromkeys(days)}
    order = order or _infer_order(parts, lambda day: place(cells[days.index(day)]))
    day_ms = {day: _day_ms(numbers, order) for day, numbers in parts.items()}
    stamps = np.zeros(len(cells), np.int64)
    for texts, known in ((days, day_ms), (times, clock_ms)):
        for text in (text for text, milliseconds in known.items() if milliseconds is None):
            row = texts.index(text)
            reading = f", read {order}" if _is_ambiguous(parts[days[row]]) else ""
            raise MalformedTableError(
                f"{place(cells[row])}{quote(cells[row])} is not in the calendar{reading}. "
                "Correct it, or set `dates`."
            )
        stamps += np.fromiter(map(known.__getitem__, texts), np.int64, len(texts))
    return stamps.view(DATE)


def _days_and_times(cells: list[str], place: Locator) -> tuple[list[str], list[str]]:
    # Long records repeat their days and times, so splitting at the space leaves few to check.
    if set(map(str.count, cells, repeat(" "))) == {1}:
        halves = " ".join(cells).split(" ")
        days, times = halves[::2], halves[1::2]
        if all(map(_DATE.fullmatch, set(days))) and all(map(is_time, set(times))):
            return days, times
    days, times = [], []
    for cell in cells:
        if not (match := _TIMESTAMP.fullmatch(cell)):
            raise MalformedTableError(
                f"{place(cell)}{quote(cell)} is not a date. Correct it, or give its format, "
                'such as dates = "%d/%m/%Y %H:%M".'
            )
        days.append(match[1])
        times.append(match[2] or "")
    return days, times


def _is_ambiguous(parts: Sequence[str]) -> bool:
    return len(parts[0]) < 3 and parts[1].isdigit()


def _infer_order(parts: dict[str, list[str]], place: Locator) -> str:
    ambiguous = {day: numbers for day, numbers in parts.items() if _is_ambiguous(numbers)}
    for day, numbers in ambiguous.items():
        if len(numbers[2]) == 2 and "." not in day:
            raise StudyError(
                f"{place(day)}{quote(day)} does not show which part is the year. Set "
                'dates = "day-first", "month-first", or a format such as "%y/%m/%d".'
            )
    for first, second, _ in ambiguous.values():
        if max(int(first), int(second)) > 12:
            return "day-first" if int(first) > 12 else "month-first"
    for day, (first, second, _) in ambiguous.items():
        # Those who write dots put the day first.
        if "." not in day and int(first) != int(second):
            raise StudyError(
                f"{place(day)}{quote(day)} may have the day or the month first, and no other "
                'date shows which. Set dates = "day-first" or dates = "month-first".'
            )
    return "day-first"


def _day_ms(parts: list[str], order: str) -> int | None:
    if len(parts) == 2:
        parts = [*parts, "1"] if parts[0].isdigit() else [parts[1], parts[0], "1"]
    if parts[0].isdigit() and len(parts[0]) == 4:
        year, month, day = parts
    elif parts[0].isalpha() or (order == "month-first" and parts[1].isdigit()):
        month, day, year = parts
    else:
        day, month, year = parts
    # Two-digit years turn at 1969, as in POSIX and strptime.
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        found = date(century + int(year), _MONTHS.get(month) or int(month), int(day))
    except ValueError:
        return None
    return (found.toordinal() - _EPOCH.toordinal()) * DAY_MS
