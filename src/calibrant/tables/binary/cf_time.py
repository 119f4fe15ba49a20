"""Times as the CF conventions give them: a count of units since a date, in a calendar."""

import re

import numpy as np

from calibrant.errors import StudyError
from calibrant.extras import require
from calibrant.series import DATE
from calibrant.tables.binary.variable import Block, FileVariable
from calibrant.tables.table import MalformedTableError

_UNITS = re.compile(r"\s*(?P<unit>\w+)\s+since\s+(?P<origin>\S.*)", re.IGNORECASE)
_OFFSET = re.compile(
    r"(?<=:\d\d)(?:\.\d*)?\s*(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?\s*$"
)
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_ROUND_MS = np.array([1, 1000, 60_000, 300_000, 900_000, 3_600_000])


def is_cf_time(variable: FileVariable) -> bool:
    """Whether its units are like "days since 1990-01-01"."""
    return variable.is_numeric and bool(_UNITS.match(str(variable.attributes.get("units", ""))))


def decode_times(
    counts: Block, variable: FileVariable, *, in_utc: bool = True
) -> tuple[Block, str]:
    """The dates, and the offset from UTC if the units give one other than 0.

    They are datetime64 in a real calendar, and cftime's objects in any other.
    """
    require("cftime", "binary", "reading CF times")
    import cftime

    units = str(variable.attributes["units"]).strip()
    calendar = str(variable.attributes.get("calendar", "standard")).lower()
    if not np.isfinite(counts).all():
        raise MalformedTableError(f'"{variable.name}" has times that were not written.')
    zone, minutes = "", 0
    if offset := _OFFSET.search(units):  # cftime passes over one with a single digit, as in -6:00
        units, size = units[: offset.start()], 60 * int(offset["hours"])
        size += int(offset["minutes"] or 0)
        minutes = -size if offset["sign"] == "-" else size
        zone = f"{offset['sign']}{size // 60:02}:{size % 60:02}" if size else ""
    scale = 1.0
    if re.match(r"n(?:anoseconds?|s)\b", units):  # as xarray writes; cftime stops at microseconds
        units, scale = re.sub(r"^\w+", "microseconds", units), 1e-3
    whole = float(np.floor(float(counts.flat[0]) * scale))
    try:
        first, second = cftime.num2date([whole, whole + 1], units, calendar)
    except (ValueError, OverflowError) as error:
        raise StudyError(
            f'"{variable.name}" has units "{units}" and the calendar "{calendar}", which give no '
            f"dates: {str(error).rstrip('.')}. Correct them in the file."
        ) from None
    unit_ms = (second - first).total_seconds() * 1000
    elapsed = (counts.astype(float) * scale - whole) * unit_ms - minutes * 60_000 * in_utc
    steps = _rounded(elapsed, counts, unit_ms).astype("timedelta64[ms]")
    if calendar in _REAL_CALENDARS:
        return (np.datetime64(first.isoformat()) + steps).astype(DATE), zone
    return first + steps.astype(object), zone


def _rounded(elapsed: Block, counts: Block, unit_ms: float) -> Block:
    """Milliseconds, to the round step that the counts can resolve: 0.0416667 days is one hour."""
    if counts.dtype.kind != "f" or unit_ms < 1000:
        return np.rint(elapsed).astype(np.int64)
    error = float(np.spacing(np.abs(counts).max())) * unit_ms + 1e-6 * unit_ms
    for step in _ROUND_MS[::-1]:
        nearest = np.rint(elapsed / step) * step
        if np.abs(nearest - elapsed).max() <= error:
            return np.asarray(nearest, dtype=np.int64)
    return np.rint(elapsed).astype(np.int64)
