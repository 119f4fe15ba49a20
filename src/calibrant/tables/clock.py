"""Time zones and calendars. Times are milliseconds since 1970, as floats."""

import re
from dataclasses import replace
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from calibrant.series import DATE, DAY_MS, PLAIN_TIME, Array, Key, TimeAxis

HOUR_MS = 3_600_000
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([+-])(\d\d?)(?::?([0-5]\d))?", re.IGNORECASE)
# Hours east of Greenwich. CST and AST are the North American ones, and BST the British.
_ABBREVIATIONS = {
    name: hours
    for hours, names in {
        -10: "HST", -9: "AKST", -8: "PST AKDT", -7: "MST PDT", -6: "CST MDT", -5: "EST CDT",
        -4: "AST EDT", -3.5: "NST", -3: "ADT", -2.5: "NDT", 0: "Z UTC GMT WET",
        1: "CET MEZ BST WEST", 2: "EET CEST MESZ", 3: "EEST", 8: "AWST", 9: "JST KST",
        9.5: "ACST", 10: "AEST", 10.5: "ACDT", 11: "AEDT", 12: "NZST", 13: "NZDT",
    }.items()
    for name in names.split()
}  # fmt: skip


def fixed_offset(zone: str) -> int | None:
    """The offset from UTC of a zone such as "+09:00", "UTC-6" or "CDT"; None for any other."""
    if (hours := _ABBREVIATIONS.get(zone.upper())) is not None:
        return round(hours * HOUR_MS)
    if (match := _OFFSET.fullmatch(zone)) and int(match[2]) <= 14:
        return (int(match[2]) * 60 + int(match[3] or 0)) * 60_000 * (1 if match[1] == "+" else -1)
    return None


@lru_cache(maxsize=256)
def is_zone(name: str) -> bool:
    """Whether this is an offset, an abbreviation, or a name of the IANA database."""
    try:
        return fixed_offset(name) is not None or bool(ZoneInfo(name))
    except (KeyError, ValueError, OSError):
        return False


def with_offsets(time: TimeAxis, utc: Array, offsets: Array) -> TimeAxis:
    """The axis of times that were each written with an offset from UTC."""
    order = np.argsort(utc, kind="stable")
    utc, offsets = utc[order], offsets[order]
    changed = np.flatnonzero(np.diff(offsets)) + 1
    hours, minutes = divmod(abs(int(offsets[0])) // 60_000, 60)
    return replace(
        time,
        zone=f"{'-' if offsets[0] < 0 else '+'}{hours:02}:{minutes:02}",
        changes=tuple((int(utc[row]), int(offsets[row])) for row in changed),
    )


def as_ms(dates: Key) -> Array:
    """Dates of any unit, in milliseconds."""
    return dates.astype(DATE).astype(np.int64).astype(float)


def as_dates(times: Array) -> Key:
    """The inverse of `as_ms`."""
    return np.rint(times).astype(np.int64).view(DATE)


def month_of(times: Array) -> Array:
    """The number of each time's month, from January 1970."""
    return as_dates(times).astype("datetime64[M]").astype(np.int64).astype(float)


def first_of(months: Array) -> Array:
    """The first instant of each numbered month."""
    return as_ms(months.astype(np.int64).astype("datetime64[M]"))


class Clock:
    """Converts between three scales of one series' times.

    *Keys* are real dates, in UTC if there is a zone. *Elapsed* time runs evenly in the series' own
    calendar. *Wall* time is that, plus the zone's offset, so each of its days has 24 hours.
    """

    def __init__(self, time: TimeAxis = PLAIN_TIME) -> None:
        self._time = time

    def offset(self, times: Array) -> Any:
        """The zone's offset at each of these times in UTC."""
        zone = self._time.zone
        if (fixed := fixed_offset(zone) if zone else 0) is None:
            import pandas as pd

            local = pd.DatetimeIndex(as_dates(times), tz="UTC").tz_convert(ZoneInfo(zone))
            return as_ms(local.tz_localize(None).to_numpy()) - np.rint(times)
        if not self._time.changes:
            return fixed
        since, offsets = np.array(self._time.changes, dtype=float).T
        return np.append(fixed, offsets)[np.searchsorted(since, times, side="right")]

    def wall(self, elapsed: Array) -> Array:
        """Wall time."""
        wall: Array = elapsed + self.offset(elapsed)
        return wall

    def readings(self, wall: Array) -> tuple[Array, Array]:
        """Each wall time as elapsed time, under the offsets of the day before and the day after."""
        return wall - self.offset(wall - DAY_MS), wall - self.offset(wall + DAY_MS)

    def from_wall(self, wall: Array) -> Array:
        """The inverse of `wall`. A time that the clocks show twice is taken for the first."""
        before, after = self.readings(wall)
        is_after = (self.wall(before) != wall) & (self.wall(after) == wall)
        return np.where(is_after, after, before)

    def elapsed(self, keys: Array) -> Array:
        """Elapsed time."""
        if self._time.calendar == "standard":
            return keys
        months = month_of(keys)
        start, length = first_of(months), first_of(months + 1) - first_of(months)
        if self._time.calendar == "360_day":
            return np.rint((months + (keys - start) / length) * 30 * DAY_MS)
        within = np.minimum(keys - start, np.where(months % 12 == 1, 28 * DAY_MS, length))
        elapsed: Array = self._month_start(months) + within
        return elapsed

    def keys(self, elapsed: Array) -> Array:
        """The inverse of `elapsed`."""
        if self._time.calendar == "standard":
            return elapsed
        months = self._month(elapsed)
        start, within = first_of(months), elapsed - self._month_start(months)
        if self._time.calendar == "360_day":
            within = within * (first_of(months + 1) - start) / (30 * DAY_MS)
        return np.rint(start + within)

    def in_month(self, elapsed: Array) -> tuple[Array, Array, Array]:
        """The number of each time's month, the wall time since it began, and its length."""
        wall = self.wall(elapsed)
        months = self._month(wall)
        start = self._month_start(months)
        return months, wall - start, self._month_start(months + 1) - start

    def at_month(self, months: Array, within: Array | float = 0.0) -> Array:
        """The inverse of `in_month`. A day that the month lacks is taken for its last."""
        start = self._month_start(months)
        last_day = self._month_start(months + 1) - start - DAY_MS
        return self.from_wall(start + np.minimum(within, last_day + within % DAY_MS))

    def add_months(self, elapsed: Array, count: Array | int) -> Array:
        """The same day and time, so many months later. Months' last days stay last days."""
        months, within, length = self.in_month(elapsed)
        if (within >= length - DAY_MS).all():
            within = within + 3 * DAY_MS
        return self.at_month(months + count, within)

    def _month(self, wall: Array) -> Array:
        if self._time.calendar == "360_day":
            return np.floor(wall / (30 * DAY_MS))
        if self._time.calendar == "noleap":  # every year is like 1970
            years, within = np.divmod(wall, 365 * DAY_MS)
            months: Array = 12 * years + month_of(within)
            return months
        return month_of(wall)

    def _month_start(self, months: Array) -> Array:
        if self._time.calendar == "360_day":
            return months * 30 * DAY_MS
        if self._time.calendar == "noleap":
            return months // 12 * 365 * DAY_MS + first_of(months % 12)
        return first_of(months)


def lacks_leap_days(keys: Array) -> bool:
    """Whether dates that are at most a day apart pass over 29 February, and never fall in it."""
    times = np.unique(keys)
    steps = np.diff(times)
    if steps.size < 2 or steps.min() > DAY_MS:
        return False
    months = month_of(times)
    if ((months % 12 == 1) & (times - first_of(months) > 28 * DAY_MS)).any():
        return False
    closed = np.diff(Clock(TimeAxis(calendar="noleap")).elapsed(times))
    return bool((closed != steps).any() and closed.min() == closed.max())
