"""Complete a table's dates: with the year that they lack, or with a column of zones."""

import re
from dataclasses import replace

import numpy as np

from calibrant.errors import StudyError, listing
from calibrant.series import DATE, DAY_MS, Series, axis_of, group_codes
from calibrant.tables.clock import (
    Clock,
    as_dates,
    as_ms,
    first_of,
    fixed_offset,
    is_zone,
    month_of,
    with_offsets,
)
from calibrant.tables.dates import ANY_YEAR
from calibrant.tables.layout import TableLayout
from calibrant.tables.names import NoColumnError, find_column
from calibrant.tables.table import MalformedTableError, Table, quote
from calibrant.tables.time_keys import ZONE_ADVICE, in_zone, with_key

_ZONE_COLUMN = re.compile(r"(?:.*[ _])?(?:tz|time[ _]?zone|zone|utc[ _]?offset)(?:[ _].*)?", re.I)
_NEW_YEAR_MS = 270 * DAY_MS  # dates that go back this far have begun the next year (heuristic)


def from_year(series: Series, year: int) -> Series:
    """Dates that were read in `ANY_YEAR`, in the years that follow from the first row's."""
    axis = axis_of(series.keys) or 0
    clock = Clock(series.time)
    times = clock.wall(as_ms(series.keys[axis]))
    groups = group_codes(series.keys[:axis] + series.keys[axis + 1 :], times.size)
    order = np.argsort(groups, kind="stable")
    turns = np.cumsum(np.diff(times[order], prepend=0) < -_NEW_YEAR_MS)
    years = np.empty(times.size)
    years[order] = turns - turns[np.searchsorted(groups[order], groups[order])]
    months = month_of(times)
    within, months = times - first_of(months), months + 12 * (years + year - ANY_YEAR)
    if (within > first_of(months + 1) - first_of(months)).any():
        raise StudyError(f"from year = {year} on, 29 February is not in a leap year. Correct year.")
    return with_key(series, axis, as_dates(clock.from_wall(first_of(months) + within)), series.time)


def by_zone_column(series: Series, table: Table, layout: TableLayout) -> Series:
    """Apply the column that `timezone` names, or else note one whose zone changes."""
    axis = axis_of(series.keys)
    if axis is None or series.keys[axis].dtype != DATE or series.time.zone:
        return series
    if layout.zone_column is None:
        return series if layout.timezone else _with_doubt(series, table)
    try:
        index = find_column(table, layout.zone_column)
    except NoColumnError:
        raise StudyError(
            f"timezone = {quote(layout.zone_column)} is neither a zone nor a column. {ZONE_ADVICE}"
        ) from None
    zones = np.array([cell.strip() for cell in table.column(index)])
    wall = as_ms(series.keys[axis])
    utc = wall.copy()
    for zone in np.unique(zones).tolist():
        rows = np.flatnonzero(zones == zone)
        if not is_zone(zone):
            raise MalformedTableError(
                f"{table.place(int(rows[0]), index)}: {quote(zone)} is not a zone. {ZONE_ADVICE}"
            )
        utc[rows] = as_ms(in_zone(series.take(rows), zone).keys[axis])
    return with_key(series, axis, as_dates(utc), with_offsets(series.time, utc, wall - utc))


def _with_doubt(series: Series, table: Table) -> Series:
    for index, name in enumerate(table.names):
        # The first cell is enough to rule a column out, and most have no such cell.
        first = table.cells(0, 1)[index].strip()
        if not (_ZONE_COLUMN.fullmatch(name) or (first.isupper() and is_zone(first))):
            continue
        zones = sorted({cell.strip() for cell in table.column(index)} - {""})
        offsets = {fixed_offset(zone) for zone in zones}
        if len(offsets) > 1 and None not in offsets:
            doubt = (
                f"the column {quote(name)} changes between {listing(zones)}, and the times were "
                f"taken as they stand. Set timezone = {quote(name)}, and the other side's timezone."
            )
            return replace(series, time=replace(series.time, doubts=(*series.time.doubts, doubt)))
    return series
