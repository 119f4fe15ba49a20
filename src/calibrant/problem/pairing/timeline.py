"""The model of time: each row of a series is an instant, or a period with a start and an end."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calibrant.problem.pairing.keys import format_key, kind, positions
from calibrant.series import DAY_MS, Array, Key, Rows, Stamp, TimeAxis, group_codes
from calibrant.tables.clock import Clock, as_dates, lacks_leap_days
from calibrant.tables.time_keys import UNIT_MS, parse_duration

# Heuristics.
JITTER = 0.02  # of a step: how far a logger's clock, or rounding, may move a time
SHORTER, LONGER = 0.85, 1.15  # ratios of steps, wide enough that all months count as equal
LONGEST_BILL = 1.5  # in periods of `every`: rows further apart are not one such period each
HOLE = 4.5  # times the usual step, and those beside it
_SHORT_GAP = 4  # steps: however many such gaps observations have, they keep their step
_MID_MONTH = (13 * DAY_MS, 16 * DAY_MS)  # the 14th to the 16th, where CF files stamp monthly means


@dataclass(frozen=True)
class Step:
    """A length of time: calendar months, or else a fixed length in the units of the axis."""

    months: int = 0
    fixed: float = 0.0

    @property
    def length(self) -> float:
        """Its usual length."""
        return self.fixed or self.months * UNIT_MS["months"]


DAY = Step(fixed=DAY_MS)


@dataclass(frozen=True)
class Grid:
    """Periods of one `step`, of which one begins at `anchor`, a wall time."""

    step: Step
    anchor: float = 0.0


@dataclass(frozen=True, eq=False)
class Spans:
    """Each row's period, from `start` up to `end`, in elapsed time. NaN where it is unknown."""

    start: Array
    end: Array

    def take(self, rows: Rows) -> "Spans":
        """Those of some rows."""
        return Spans(self.start[rows], self.end[rows])


class Timeline:
    """The rows of one side along its axis. Other key columns part them into series.

    `at` has each row's elapsed time: milliseconds for dates, or else the key itself.
    """

    def __init__(
        self, keys: tuple[Key, ...], axis: int, time: TimeAxis, *, is_output: bool = False
    ) -> None:
        self._is_output = is_output
        self.keys, self.axis, self.is_dated = keys, axis, kind(keys[axis]) == "dates"
        self.time, self.clock = time, Clock(time)
        self.at = self.clock.elapsed(positions(keys[axis]))
        self.groups = group_codes(keys[:axis] + keys[axis + 1 :], self.at.size)
        order = np.lexsort((self.at, self.groups))
        is_new = np.ones(order.size, dtype=bool)
        is_first = np.diff(self.groups[order], prepend=-1) != 0
        is_new[1:] = is_first[1:] | (np.diff(self.at[order]) != 0)
        self.has_repeats = not is_new.all()
        # The distinct times in order, which of them each row has, and the step up to each.
        self._times, self._place = self.at[order][is_new], np.empty_like(order)
        self._place[order] = np.cumsum(is_new) - 1
        self._since = np.where(is_first[is_new], np.nan, np.diff(self._times, prepend=np.nan))

    @classmethod
    def of_output(cls, keys: tuple[Key, ...], axis: int, time: TimeAxis) -> "Timeline":
        """An output that passes over every 29 February is taken to have a no-leap calendar."""
        is_plain = kind(keys[axis]) == "dates" and time.calendar == "standard" and not time.zone
        if is_plain and lacks_leap_days(positions(keys[axis])):
            time = replace(time, calendar="noleap")
        return cls(keys, axis, time, is_output=True)

    @cached_property
    def steps(self) -> Array:
        """The steps from each time to the next, within each series."""
        return self._since[~np.isnan(self._since)]

    @cached_property
    def step(self) -> Step | None:
        """The step of a regular series, from which whole rows may be absent; or else None."""
        if self.time.period:
            return Step(*parse_duration(self.time.period))
        steps, within = self.steps, ~np.isnan(self._since)
        if not steps.size:
            return None
        if self.is_dated and not np.ptp(self.time_of_day):
            days = np.rint(steps / DAY_MS)
            if days.min() == 1:
                return DAY
            if days.min() >= 27 and (months := self._monthly(within)):
                return Step(months)
            steps = days * DAY_MS
            return None if (steps % steps.min()).any() else self._regular(steps)
        if self.is_dated and steps.min() >= 27 * DAY_MS and (months := self._monthly(within)):
            return Step(months)
        return self._regular(steps)

    @property
    def length(self) -> float:
        """The usual time from one row to the next; 0 if there is only one."""
        if self.step:
            return self.step.length
        return float(np.median(self.steps)) if self.steps.size else 0.0

    @cached_property
    def time_of_day(self) -> Array:
        """That of each distinct time."""
        return self.clock.wall(self._times) % DAY_MS

    @property
    def has_whole_days(self) -> bool:
        """Whether the key holds dates, with no time of day."""
        return self.is_dated and not self.time_of_day.any()

    @property
    def is_calendrical(self) -> bool:
        """Whether it has a row a day, or one in so many months."""
        return (
            self.is_dated and self.step is not None and (self.step == DAY or self.step.months > 0)
        )

    @property
    def stamp(self) -> Stamp | None:
        """What the times stand for, as declared; 24:00 is the end of a period."""
        return self.time.stamp or ("end" if self.time.midnight == "24:00" else None)

    def label(self, elapsed: float) -> str:
        """A time as text, by the series' own clocks."""
        return format_key((self.as_key(np.array([elapsed])),), 0)

    def as_key(self, elapsed: Array) -> Key:
        """Times as a key column, by the series' own clocks."""
        return as_dates(self.clock.keys(self.clock.wall(elapsed))) if self.is_dated else elapsed

    def advanced(self, times: Array, step: Step, count: int = 1) -> Array:
        """The times so many steps later."""
        if step.months:
            months, within, _ = self.clock.in_month(times)
            return self.clock.at_month(months + count * step.months, within)
        if self.is_dated and not step.fixed % DAY_MS:
            return self.clock.from_wall(self.clock.wall(times) + count * step.fixed)
        return times + count * step.fixed

    def cells(self, times: Array, grid: Grid, tolerance: float = 1e-9) -> Spans:
        """The period of the grid that holds each time, or that begins within `tolerance` steps."""
        step = grid.step
        if step.months:
            first, within, _ = Clock().in_month(np.array([grid.anchor]))
            months = self.clock.in_month(times)[0]
            months = months - (times < self.clock.at_month(months, within))
            months -= (months - first) % step.months
            return Spans(*(self.clock.at_month(months + n, within) for n in (0, step.months)))
        wall = self.clock.wall(times)
        anchor = float(self.clock.elapsed(np.array([grid.anchor]))[0])
        tolerance = tolerance if tolerance > 1e-9 or not self.is_dated else 0.0
        start = anchor + np.floor((wall - anchor) / step.fixed + tolerance) * step.fixed
        is_days = self.is_dated and not step.fixed % DAY_MS
        start = self.clock.from_wall(start) if is_days else start - (wall - times)
        return Spans(start, self.advanced(start, step))

    def spans(self, grid: Grid | None, *, observed: bool) -> Spans | None:
        """Each row's period, or None if the rows are instants.

        `grid` holds the periods of `aggregate`. An observation stands for one of those at most.
        """
        stamp, step = self.stamp, self.step
        if stamp == "instant":
            return None
        if self.time.period and step:
            return Spans(self.at, self.advanced(self.at, step))
        if grid and (not self.steps.size or (observed and self._is_sparser(grid))):
            if stamp not in ("start", "end"):
                return self.cells(self.at, grid)
            at = self._edges(self.at, grid.step)
            other = self.advanced(at, grid.step, 1 if stamp == "start" else -1)
            return Spans(at, other) if stamp == "start" else Spans(other, at)
        if stamp in ("start", "end"):
            return self._between(stamp, bridge=not observed and self._has_uneven_periods())
        if step:
            return self._holding(step, grid)
        if stamp == "middle":
            until = np.append(self._since[1:], np.nan)
            before, after = (
                np.where(np.isnan(a), b, a)[self._place] / 2
                for a, b in ((self._since, until), (until, self._since))
            )
            return Spans(self.at - before, self.at + after)
        return self.cells(self.at, Grid(DAY)) if observed and self.has_whole_days else None

    def as_starts(self) -> Spans:
        """Each row's period if it lasts until the next, whatever the stamp."""
        return self._between("start", bridge=True)

    def holes(self, ratio: float, least: float = 0.0) -> NDArray[np.bool_]:
        """For each row: whether the step after it is `ratio` times the usual and its neighbours.

        A step shorter than `least` is no hole.
        """
        until = np.append(self._since[1:], np.nan)
        beside = np.fmax(np.fmax(self._since, np.append(until[1:], np.nan)), 0)
        usual = float(np.quantile(self.steps, 0.5, method="lower")) if self.steps.size else 0.0
        is_hole: NDArray[np.bool_] = until >= np.maximum(ratio * np.maximum(beside, usual), least)
        return is_hole[self._place]

    def _is_sparser(self, grid: Grid) -> bool:
        """Whether each row stands for one period of the grid, and not for its own step."""
        if self.stamp in ("start", "end"):
            edges = self._edges(self.at, grid.step)
            is_aligned = np.allclose(self.cells(edges, grid).start, edges, rtol=1e-14)
            return is_aligned and self.length > LONGEST_BILL * grid.step.length
        if self.step:
            return self.length > SHORTER * grid.step.length
        starts = self.cells(self.at, grid).start
        distinct = np.unique(np.c_[self.groups, starts], axis=0).shape[0]
        return distinct == self._times.size or self.length > SHORTER * grid.step.length

    def _has_uneven_periods(self) -> bool:
        """Whether an output's longer steps are longer periods, such as stress periods, or gaps."""
        if self.step is None:
            return True
        is_long = self.steps > LONGEST_BILL * self.length
        return bool(is_long[[0, -1]].any() or (is_long[1:] & is_long[:-1]).any())

    def _edges(self, times: Array, step: Step | None) -> Array:
        """The times as edges of periods. A last day counts whole: "31 January" ends at 24:00."""
        if self.stamp != "end" or not self.is_dated or (step and step.length <= DAY_MS):
            return times
        months, within, length = self.clock.in_month(times)
        if step and step.months and (within >= length - DAY_MS).all():
            return self.clock.at_month(months + 1)
        is_exact = self.time.midnight or not self.has_whole_days or not within.any()
        return times if is_exact else self.advanced(times, DAY)

    def _between(self, stamp: str, *, bridge: bool) -> Spans:
        """Periods that reach from each time to its neighbour, or one step where rows are absent."""
        step, is_start = self.step, stamp == "start"
        times = self._edges(self._times, step)
        steps = np.append(self._since[1:], np.nan) if is_start else self._since
        other = np.where(np.isnan(steps), np.nan, np.roll(times, -1 if is_start else 1))
        if step:
            is_open = np.isnan(steps) | (not bridge and steps > LONGEST_BILL * step.length)
            other = np.where(is_open, self.advanced(times, step, 1 if is_start else -1), other)
        return (Spans(times, other) if is_start else Spans(other, times)).take(self._place)

    def _holding(self, step: Step, grid: Grid | None) -> Spans:
        """The day, month or other cell that holds each time; or else the step that it starts."""
        if self.stamp == "middle" and not step.months:
            return Spans(self.at - step.fixed / 2, self.at + step.fixed / 2)
        if step.months:
            return self.cells(self.at, Grid(step, grid.anchor if grid and grid.step.months else 0))
        whole = grid and (grid.step.fixed or DAY_MS)
        if step == DAY:
            return self.cells(self.at, Grid(DAY, grid.anchor if grid else 0))
        count = round(whole / step.fixed) if whole else 0
        if not (grid and whole and count) or abs(count * step.fixed / whole - 1) > JITTER:
            return self._between("start", bridge=False)
        exact = Step(fixed=whole / count)
        jitter = np.abs(self.steps / exact.fixed - np.rint(self.steps / exact.fixed)).max()
        return self.cells(self.at, Grid(exact, grid.anchor), min(JITTER, 1e-9 + 4 * jitter))

    def _monthly(self, within_series: NDArray[np.bool_]) -> int:
        """The step in months, if the times keep one place in their months."""
        months, within, length = self.clock.in_month(self._times)
        is_middle = (within >= _MID_MONTH[0]) & (within < _MID_MONTH[1])
        if np.ptp(within) and np.ptp(length - within) and not is_middle.all():
            return 0
        return int(np.gcd.reduce(np.diff(months, prepend=0)[within_series].astype(np.int64)))

    def _regular(self, steps: Array) -> Step | None:
        """The shortest step, if it is the usual one and the others are gaps of whole steps."""
        is_short = steps < (1 + 2 * JITTER) * steps.min()
        step = float(np.median(steps[is_short]))
        counts = np.rint(steps / step)
        # Three equal steps in a row are a change of step.
        in_run = (counts[2:] > 1) & (counts[2:] == counts[1:-1]) & (counts[2:] == counts[:-2])
        is_changing = in_run.any() and 2 * (in_run.sum() + 2) > (~is_short).sum()
        is_patchy = not (self._is_output or self.stamp) and counts.max() <= _SHORT_GAP
        if (is_changing or 2 * is_short.sum() < steps.size) and not is_patchy:
            return None
        return Step(fixed=step) if (np.abs(steps / step - counts) <= JITTER).all() else None
