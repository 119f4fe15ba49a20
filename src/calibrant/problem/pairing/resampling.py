"""Means, sums and extremes of an output over the observations' periods, weighted by time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calibrant.errors import ShortOutputError, StudyError
from calibrant.problem.pairing.keys import format_key
from calibrant.problem.pairing.matching import joint_codes, sorted_rows
from calibrant.problem.pairing.timeline import JITTER, Grid, Spans, Timeline
from calibrant.series import DAY_MS, Array, Rows

_REDUCERS: dict[str, np.ufunc] = {"min": np.minimum, "max": np.maximum}
_ROUNDING = 1e-4  # of a step: uneven times this near an edge are on it (heuristic)
_OPEN_END = 1.5  # in steps: how far an uneven output's first or last row may reach (heuristic)


@dataclass(frozen=True, eq=False)
class Reduction:
    """Reduces groups of rows: `rows` lists them group by group, from `starts`."""

    rows: Rows
    starts: Rows
    weights: Array | None
    by: str

    @classmethod
    def of(cls, codes: Rows, rows: Rows, weights: Array, by: str) -> "Reduction":
        """One group for each code. A mean's weights need not add up to 1."""
        order = np.argsort(codes, kind="stable")
        starts = np.unique(codes[order], return_index=True)[1]
        is_plain = by in _REDUCERS or (by == "mean" and not np.ptp(weights)) or (weights == 1).all()
        return cls(rows[order], starts, None if is_plain else weights[order], by)

    def __call__(self, values: Array) -> Array:
        """One value for each group."""
        terms = values[self.rows] if self.weights is None else values[self.rows] * self.weights
        reduced: Array = _REDUCERS.get(self.by, np.add).reduceat(terms, self.starts)
        if self.by != "mean":
            return reduced
        if self.weights is None:
            return reduced / np.diff(self.starts, append=self.rows.size)
        mean: Array = reduced / np.add.reduceat(self.weights, self.starts)
        return mean


@dataclass(frozen=True, eq=False)
class Resampling:
    """The output over each observation's period.

    `part` names a simulated period of which the observations cover only some, if there is one.
    """

    reduction: Reduction
    part: str


def resample(
    sim: Timeline, obs: Timeline, rows: Rows, wanted: Spans, grid: Grid | None, by: str
) -> Resampling:
    """Conservative resampling to the `wanted` periods of the observed `rows`.

    A simulated period counts by its overlap. Between instants, a mean is by the trapezoid rule.
    """
    low, high = (sim.clock.elapsed(obs.clock.keys(edge)) for edge in (wanted.start, wanted.end))
    if sim.time.calendar == "noleap":  # an observed 29 February meets the 28th
        is_leap = high == low
        low = np.where(is_leap, low - np.minimum(wanted.end - wanted.start, DAY_MS), low)
    others = [i for i in range(len(obs.keys)) if i != obs.axis]
    sim_groups, obs_groups = joint_codes(
        tuple(sim.keys[i] for i in others),
        tuple(obs.keys[i][rows] for i in others),
        (sim.at.size, rows.size),
    )
    is_uneven = sim.stamp is None and sim.has_repeats
    spans = None if is_uneven else sim.spans(grid, observed=False)
    given, order = spans or sim.as_starts(), sorted_rows(sim.at, sim_groups)
    tolerance = JITTER if sim.step else _ROUNDING
    in_order, parts, part = sim_groups[order], [], ""
    for group in np.unique(obs_groups):
        mine = np.flatnonzero(obs_groups == group)
        own = order[slice(*np.searchsorted(in_order, [group, group + 1]))]
        if not own.size:
            raise ShortOutputError(
                f"nothing was simulated for {format_key(obs.keys, rows[mine[0]])}. Check the "
                "spelling on both sides, or remove that row."
            )
        last = own[np.append(np.diff(sim.at[own]) > 0, True)]  # of the rows at a jump
        start, end = _closed(given.take(last), low[mine], high[mine])
        period, piece, begin, finish = _overlaps(start, end, low[mine], high[mine], tolerance)
        covered = np.bincount(period, finish - begin, mine.size)
        slack = JITTER * np.minimum(2 * (sim.length or np.inf), high[mine] - low[mine])
        _check_whole(sim, obs, wanted.start[mine], covered < high[mine] - low[mine] - slack)
        source, share = last[piece], (finish - begin) / (end - start)[piece]
        if spans is not None:
            used = np.bincount(piece, share, last.size)
            is_part = (used > JITTER) & (used < 1 - JITTER) & (end - start > np.max(high - low))
            part = part or (sim.label(start[is_part][0]) if is_part.any() else "")
            parts.append((mine[period], source, share if by == "sum" else finish - begin))
        elif by == "mean":
            first = own[np.append(True, np.diff(sim.at[own]) > 0)]
            after = np.append(first[1:], last[-1])[piece]
            along = ((begin + finish) / 2 - start[piece]) / (end - start)[piece]
            parts.append((mine[period], source, (finish - begin) * (1 - along)))
            parts.append((mine[period], after, (finish - begin) * along))
        else:
            inside = begin == start[piece]
            if by != "sum":  # a period with no instant of its own takes the one before
                inside |= np.bincount(period, inside, mine.size)[period] == 0
            parts.append((mine[period][inside], source[inside], np.ones(inside.sum())))
    codes, sources, weights = map(np.concatenate, zip(*parts, strict=True))
    if np.unique(codes).size < rows.size:
        raise too_coarse()
    return Resampling(Reduction.of(codes, sources, weights, by), part)


def too_coarse() -> StudyError:
    """The error of a sum that would take one simulated value for each of several observations."""
    return StudyError(
        "the model steps more coarsely than the observations, so its values would be summed "
        'several times. If they are totals of steps, set stamp = "start" or "end" in simulated.'
    )


def _closed(spans: Spans, low: Array, high: Array) -> tuple[Array, Array]:
    """The edges, with an unknown first or last one put at the edge of a wanted period nearby."""
    start, end = spans.start.copy(), spans.end.copy()
    reach = _OPEN_END * np.nan_to_num(end - start)
    if np.isnan(start[0]):
        near = low[(low < end[0]) & (low >= end[0] - reach[min(1, reach.size - 1)])]
        start[0] = near.max() if near.size else end[0]
    if np.isnan(end[-1]):
        near = high[(high > start[-1]) & (high <= start[-1] + reach[max(reach.size - 2, 0)])]
        end[-1] = near.min() if near.size else start[-1]
    return start, end


def _overlaps(
    start: Array, end: Array, low: Array, high: Array, tolerance: float
) -> tuple[Rows, Rows, Array, Array]:
    """Each overlap of a wanted period with a sorted piece: their numbers, and its two ends."""
    first = np.searchsorted(end, low, side="right")
    counts = np.maximum(np.searchsorted(start, high) - first, 0)
    period = np.repeat(np.arange(low.size), counts)
    piece = np.arange(counts.sum()) + np.repeat(first - np.cumsum(counts) + counts, counts)
    start, end, low, high = start[piece], end[piece], low[period], high[period]
    # Times are printed to few digits, so edges that nearly meet are the same.
    slack = tolerance * np.minimum(end - start, high - low)
    begin, finish = (
        np.where(low > start + slack, low, start),
        np.where(high < end - slack, high, end),
    )
    real = finish - begin > slack
    return period[real], piece[real], begin[real], finish[real]


def _check_whole(sim: Timeline, obs: Timeline, starts: Array, is_short: NDArray[np.bool_]) -> None:
    if not is_short.any():
        return
    advice = ""
    if sim.time.has_short_years != obs.time.has_short_years:
        advice = " If two-digit years were put in the wrong century, set year on that side."
    if bool(sim.time.zone) != bool(obs.time.zone):
        lacks = "observed" if sim.time.zone else "simulated"
        advice += f" The {lacks} times have no zone, and were taken as UTC: set timezone there."
    elif not (sim.stamp and obs.stamp):
        advice += (
            ' If a time marks the end of its period, set stamp = "end" on that side, and if its '
            'start, "start"; to interpolate between the output\'s rows, "instant".'
        )
    raise ShortOutputError(
        f"the simulation does not cover the period from {obs.label(starts[is_short].min())} in "
        f"full: it has rows from {sim.label(sim.at.min())} to {sim.label(sim.at.max())}, and "
        f"lacks some of that period's. Simulate all of it, or narrow calibrate = [a, b].{advice}"
    )
