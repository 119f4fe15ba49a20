"""Labels that come ready-made, from pandas, xarray or a binary file, as a key column."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calibrant.errors import StudyError
from calibrant.series import DATE, DAY_MS, PLAIN_TIME, Calendar, Key, Series, TimeAxis, axis_of
from calibrant.tables.clock import Clock, as_dates, as_ms, first_of, is_zone, with_offsets
from calibrant.tables.dates import is_date, read_times
from calibrant.tables.keys import as_key

_CALENDARS: dict[str, Calendar] = {"noleap": "noleap", "365_day": "noleap", "360_day": "360_day"}


def key_of(labels: Any) -> tuple[Key, TimeAxis]:
    """An array or a pandas index of dates, periods, durations, numbers or text, as a key."""
    if hasattr(labels, "to_timestamp"):
        return by_bounds(np.column_stack([labels.to_timestamp(), (labels + 1).to_timestamp()]))
    if getattr(labels, "tz", None) is not None and len(labels):
        utc, zone = labels.tz_convert(None).to_numpy().astype(DATE), str(labels.tz)
        if "/" in zone and is_zone(zone):
            return utc, TimeAxis(zone)
        offsets = as_ms(labels.tz_localize(None).to_numpy()) - as_ms(utc)
        return utc, with_offsets(PLAIN_TIME, as_ms(utc), offsets)
    array = np.asarray(labels)
    if array.dtype.kind == "M":
        is_period = array.dtype in (np.dtype("M8[M]"), np.dtype("M8[Y]"))
        return by_bounds(np.c_[array, array + 1]) if is_period else (array.astype(DATE), PLAIN_TIME)
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "s"), TimeAxis(unit="seconds")
    if array.dtype.kind in "iuf":
        return array.astype(float), PLAIN_TIME
    if array.size and hasattr(array[0], "calendar"):
        return _from_cftime(array)
    cells = [(each.decode() if isinstance(each, bytes) else str(each)).strip() for each in array]
    if cells and all(map(is_date, cells)):
        with contextlib.suppress(StudyError):
            return read_times(cells, None, lambda _: "")
    return as_key(cells), PLAIN_TIME


def keyed(series: Series, labels: Sequence[tuple[str, Any]]) -> Series:
    """The series with a key column for each (name, labels)."""
    if not labels:
        return series
    keys, times = zip(*(key_of(each) for _, each in labels), strict=True)
    names = tuple(name for name, _ in labels)
    return replace(series, keys=keys, key_names=names, time=times[axis_of(keys) or 0])


def by_bounds(bounds: NDArray[Any]) -> tuple[Key, TimeAxis]:
    """The key of rows that each have a (start, end), such as a NetCDF file's time bounds."""
    is_dated = bounds.dtype.kind == "M"
    (start, time), (end, _) = (key_of(b.astype(DATE) if is_dated else b) for b in bounds.T)
    time = replace(time, stamp="start")
    if start.dtype != DATE or not start.size:
        return start, time
    clock = Clock(time)
    first, last = clock.elapsed(as_ms(start)), clock.elapsed(as_ms(end))
    months = clock.in_month(last)[0] - clock.in_month(first)[0]
    if months[0] and (clock.add_months(first, int(months[0])) == last).all():
        return start, replace(time, period=f"P{months[0]:.0f}M")
    if not np.ptp(last - first) and last[0] > first[0]:
        return start, replace(time, period=f"PT{(last[0] - first[0]) / 1000:.3f}S")
    return start, time


def _from_cftime(dates: NDArray[Any]) -> tuple[Key, TimeAxis]:
    time = TimeAxis(calendar=_CALENDARS.get(dates[0].calendar, "standard"))
    parts = [(d.year, d.month, d.day, d.hour, d.minute, d.second, d.microsecond) for d in dates]
    year, month, day, hour, minute, second, micro = np.array(parts, dtype=float).T
    months = (year - 1970) * 12 + month - 1
    within = (day - 1) * DAY_MS + ((hour * 60 + minute) * 60 + second) * 1000 + micro / 1000
    if time.calendar == "360_day":
        return as_dates(Clock(time).keys(months * 30 * DAY_MS + within)), time
    if (within >= first_of(months + 1) - first_of(months)).any():
        raise StudyError(
            f'the calendar "{dates[0].calendar}" has days that do not exist. Convert it to '
            '"standard", "noleap" or "360_day".'
        )
    return as_dates(first_of(months) + within), time
