"""The observations' periods, and the longer ones that `aggregate` gathers them into."""

import numpy as np

from calibrant.errors import StudyError
from calibrant.problem.pairing.key_inference import digits_format
from calibrant.problem.pairing.keys import kind, positions
from calibrant.problem.pairing.resampling import Reduction
from calibrant.problem.pairing.settings import Aggregate
from calibrant.problem.pairing.timeline import JITTER, SHORTER, Grid, Spans, Step, Timeline
from calibrant.series import DAY_MS, Array, Key, Rows, group_codes
from calibrant.tables import parse_date
from calibrant.tables.time_keys import parse_duration

_FIRST_MONDAY = 4 * DAY_MS  # of 1970


def grid_of(settings: Aggregate | None, axis: Key, origin: float) -> Grid | None:
    """The periods that `every` and `start` describe. Numbers count from `origin` by default."""
    if settings is None or settings.every is None:
        return None
    every, start, is_dated = settings.every, settings.start, kind(axis) == "dates"
    if isinstance(every, str) != is_dated:
        raise StudyError(
            f"aggregate: every = {every!r} does not suit a key of {kind(axis)}. "
            'Use a period such as "month" for dates, and a width for numbers. Digits become dates '
            f'with dates = "{digits_format(axis) or "%Y"}", and elapsed times with origin and unit.'
        )
    if start is not None and isinstance(start, str) != is_dated:
        raise StudyError(
            f"aggregate: start = {start!r} does not suit a key of {kind(axis)}. Give the date, or "
            "the number, at which one of the periods begins."
        )
    if not isinstance(every, str):
        return Grid(Step(fixed=every), origin if start is None else float(start))
    anchor = _FIRST_MONDAY * (every == "week") * 1.0
    if isinstance(start, str):
        anchor = float(positions(np.array([parse_date(start)]))[0])
    return Grid(Step(*parse_duration(f"1 {every}")), anchor)


def observed_spans(line: Timeline, grid: Grid | None, by: str) -> Spans | None:
    """Each observation's period, or None for instants. Summed amounts fill their period."""
    spans = line.spans(grid, observed=True)
    if spans is not None or line.stamp or by != "sum" or grid is None:
        return spans
    cells, until = line.cells(line.at, grid), line.as_starts().end
    codes = group_codes((line.groups, cells.start), line.at.size)
    first = np.full(codes.max() + 1, np.inf)
    np.minimum.at(first, codes, line.at)
    return Spans(np.where(line.at == first[codes], cells.start, line.at), np.fmin(until, cells.end))


def dated_at(line: Timeline, spans: Spans | None) -> Array:
    """The time that puts each row in a day, a month or a range: its own, or just before its end."""
    if spans is None or line.stamp != "end":
        return line.at
    return spans.end - (1.0 if line.is_dated else 1e-6 * line.length)


class Aggregation:
    """Gathers observed rows into periods. `keys` has the start of each, by the local clocks.

    `coverage` has, for each row, the share of its period that the rows cover.
    """

    def __init__(
        self, line: Timeline, rows: Rows, spans: Spans | None, grid: Grid | None, by: str
    ) -> None:
        own = None if spans is None else spans.take(rows)
        if grid and not (own and np.median(own.end - own.start) > SHORTER * grid.step.length):
            periods = line.cells(dated_at(line, spans)[rows], grid)
            if own and not line.stamp:  # a jittered time may lie just outside its row's period
                periods = line.cells(own.start + JITTER * (own.end - own.start), grid)
        elif own:
            periods = own
        else:
            raise StudyError(
                "aggregate without every takes each observation's own period, and these have none. "
                'Set stamp = "start" or "end" in observed, or set aggregate.every.'
            )
        keys = [key[rows] for key in line.keys]
        keys[line.axis] = line.as_key(periods.start)
        codes = group_codes([*keys, periods.start], rows.size)
        weights = _durations(line, rows, own, periods, codes)
        self.coverage = np.bincount(codes, weights)[codes] / (periods.end - periods.start)
        if line.step and not line.step.months and np.ptp(weights) <= np.max(weights) / 12:
            weights = np.ones(rows.size)  # a day of 23 hours is one day
        each = np.arange(rows.size)
        self.mean = Reduction.of(codes, each, weights, "mean")
        self.reduce = (
            self.mean if by == "mean" else Reduction.of(codes, each, np.ones(rows.size), by)
        )
        self.keys = tuple(key[self.mean.rows[self.mean.starts]] for key in keys)
        self.codes = codes


def _durations(line: Timeline, rows: Rows, own: Spans | None, periods: Spans, codes: Rows) -> Array:
    """The time that each row stands for. An instant has all that is nearest to it."""
    if own:
        return own.end - own.start
    if line.step:
        return np.full(rows.size, line.step.length)
    places = group_codes((codes, line.at[rows]), rows.size)
    _, first, counts = np.unique(places, return_index=True, return_counts=True)
    at, start, end = line.at[rows][first], periods.start[first], periods.end[first]
    middles, is_inner = (at[1:] + at[:-1]) / 2, np.diff(codes[first]) == 0
    start[1:][is_inner], end[:-1][is_inner] = middles[is_inner], middles[is_inner]
    durations: Array = ((end - start) / counts)[places]
    return durations
