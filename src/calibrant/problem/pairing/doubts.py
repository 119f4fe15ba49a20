"""Warnings about a pairing: what the files leave open, and the key that settles it.

These are worked out for a trial run and for the best run, and never during a search.
"""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from calibrant.errors import OutputError, StudyError
from calibrant.problem.pairing.alignment import Alignment
from calibrant.problem.pairing.key_inference import digits_format
from calibrant.problem.pairing.keys import format_key
from calibrant.problem.pairing.matching import turning_row
from calibrant.problem.pairing.pairs import Pairing
from calibrant.problem.pairing.sentinels import as_key_value, sentinels
from calibrant.problem.pairing.settings import Aggregate
from calibrant.problem.pairing.timeline import DAY, JITTER, SHORTER, Grid, Timeline
from calibrant.series import DAY_MS, Array, Series, Stamp

# Heuristics.
_HOLE = 4.5  # times the usual step, and those beside it
_LONG_PERIOD = 1.75  # times the usual one: a row may be absent
_MAX_MISFIT_RATIO, _MAX_LIKELIHOOD_RATIO = 0.5, 0.002  # for one reading to be clearly the better
_EXACT = 1e-12  # of the observations' sum of squares
_MAYBE_NAMES = re.compile(r"(?:station|reach|section|layer|zone|unit|plot|point|loc\w*)s?", re.I)


def doubts_about(pairing: Pairing, output: Series) -> Iterator[str]:
    """Each thing that may make this output pair wrongly, as a message with its remedy."""
    alignment = pairing.alignment(output)
    yield from _sentinels(pairing, output)
    yield from (f"in observed, {doubt}" for doubt in pairing.rows.series.time.doubts)
    yield from _observed_periods(pairing, alignment)
    if alignment is None or not alignment.has_axis or (obs := alignment.observed.line) is None:
        return
    yield from (f"in simulated, {doubt}" for doubt in output.time.doubts)
    yield from _zones(alignment, obs)
    yield from _interpolation(alignment, obs)
    stamps = [*_steps(pairing, output, alignment, obs), *_simulated_periods(alignment, obs)]
    yield from stamps or _better_stamp(pairing, output, alignment, obs)


def _sentinels(pairing: Pairing, output: Series) -> Iterator[str]:
    values = np.where(np.isin(output.values, pairing.missing), np.nan, output.values)
    marks = [
        mark
        for mark in sentinels(values)
        if np.isnan(pairing.aligned(output, np.where(values == mark, np.nan, 0.0))).any()
    ]
    if marks:
        yield (
            f"the output holds {as_key_value(marks)}, which looks like a mark for no value, and is "
            f"fitted as a number. Set missing = {as_key_value(marks)} in simulated to fail such "
            "runs, or leave those observations out."
        )


def _zones(alignment: Alignment, obs: Timeline) -> Iterator[str]:
    sim = alignment.line.time
    if bool(sim.zone) != bool(obs.time.zone) and sim.is_shifted == obs.time.is_shifted:
        has, lacks = ("simulated", "observed") if sim.zone else ("observed", "simulated")
        yield (
            f"the {has} times have a time zone ({sim.zone or obs.time.zone}) and the {lacks} ones "
            f"have none, so those were taken as UTC. Set timezone in {lacks}, such as "
            f'timezone = "{sim.zone or obs.time.zone}" if they are in the same zone.'
        )


def _interpolation(alignment: Alignment, obs: Timeline) -> Iterator[str]:
    sim, match, wanted = alignment.line, alignment.match, alignment.observed.keys
    is_between = match is not None and match.fraction is not None
    if (is_between or alignment.settings.aggregate) and (form := digits_format(obs.keys[obs.axis])):
        yield (
            f"keys such as {format_key(wanted, 0)} look like dates, and were interpolated or "
            f'aggregated as plain numbers. If they are dates, set dates = "{form}" on both sides.'
        )
        return
    if match is None:
        return
    is_free = alignment.settings.interpolate and not alignment.identifier
    if is_free and (turn := turning_row(sim.keys, sim.axis)) is not None:
        yield (
            f"the simulated key turns back at {format_key(sim.keys, turn)}. If the output has "
            "several branches, pick one with `where`, or key it by time or step. "
            "If its rows are only out of order, set interpolate = false."
        )
    if match.at_jump is not None and not sim.time.jump:
        values = alignment.output.values
        for row in np.flatnonzero(values[match.at_jump] != values[match.before])[:1]:
            yield (
                f"the output jumps at {format_key(wanted, row)}, the very time of an observation, "
                'which was paired with the value after the jump. Set repeated = "first" or "last" '
                "in simulated, or move the observation to its side of the jump."
            )
    if match.fraction is None:
        return
    between = np.flatnonzero(match.fraction)
    earlier = match.before[between]
    for row in between[sim.holes(_HOLE)[earlier]][:1]:
        yield (
            f"the observation at {format_key(wanted, row)} is interpolated across a hole in the "
            f"output, from {sim.label(sim.at[match.before[row]])} to "
            f"{sim.label(sim.at[match.after[row]])}. Make the model print there, or leave it out "
            "with calibrate; interpolate = false refuses it."
        )
    name = alignment.observed.series.key_names[obs.axis]
    if _MAYBE_NAMES.fullmatch(name.strip()) and not (np.append(obs.at, sim.at) % 1).any():
        yield (
            f"nothing was simulated for {name} {format_key(wanted, between[0])}, so it was "
            "interpolated between its neighbours. If these numbers are names, set interpolate = "
            f'false; if distances, put the unit in the column\'s name, as in "{name} (m)".'
        )


def _observed_periods(pairing: Pairing, alignment: Alignment | None) -> Iterator[str]:
    obs, spans = pairing.rows.line, pairing.rows.spans
    if obs is None or spans is None:
        return
    for row in pairing.unbounded[:1]:
        edge, side = ("start", "before") if obs.stamp == "end" else ("end", "after")
        yield (
            f"the periods are uneven, so the {edge} of the one stamped {format_key(obs.keys, row)} "
            f"is unknown, and it was left out. Add a row {side} it, with that time and no value."
        )
    if alignment is None or alignment.resampling is None:
        return
    rows = pairing.rows.rows
    at, start, end = obs.at[rows], spans.start[rows], spans.end[rows]
    if obs.stamp and not obs.step:
        is_long = obs.holes(_LONG_PERIOD) & (spans.end - spans.start > 0)
        for time in np.intersect1d(obs.at[is_long], start)[:1] if obs.steps.size > 3 else ():
            yield (
                f"the observed period from {obs.label(time)} is much longer than those beside it. "
                "If a row is absent there, add it with no value; stamp makes each period reach the "
                "next row."
            )
    if obs.stamp or (obs.step and obs.length < DAY_MS and obs.is_dated):
        return
    # A row may be stamped at its period's start, middle or last day without a word.
    length = end - start
    last = np.where(obs.is_dated & (length > 1.5 * DAY_MS), DAY_MS, JITTER * length)
    is_usual = (at - start <= JITTER * length) | (end - at <= last)
    is_monthly = obs.step is not None and obs.step.months == 1  # the 15th is near enough
    is_usual |= np.abs(at - (start + end) / 2) <= (2 * DAY_MS if is_monthly else 1e-3 * length)
    is_uneven = obs.steps.size > 0 and not (obs.step or obs.has_whole_days)
    if not is_usual.all() or (is_uneven and alignment.by == "sum"):
        row = int(np.argmin(is_usual))
        yield (
            f"the observation stamped {obs.label(at[row])} was taken for the period from "
            f"{obs.label(start[row])} to {obs.label(end[row])}. If it is that of a water year or a "
            'bill, set stamp = "start" or "end" in observed; if a sample, "instant"; if this is '
            'right, "middle".'
        )


def _simulated_periods(alignment: Alignment, obs: Timeline) -> Iterator[str]:
    if (resampling := alignment.resampling) is None:
        return
    sim, aggregate = alignment.line, alignment.settings.aggregate
    if resampling.part and aggregate and aggregate.coverage is None:
        yield (
            f"the model has one value for the period from {resampling.part}, of which the "
            "observations cover only a part. Set aggregate.coverage = 1 to leave such periods out, "
            "or the least share that you accept."
        )
    is_used = np.isin(np.arange(sim.at.size), resampling.reduction.rows)
    is_last = np.isin(sim.at, sim.at[is_used].max())
    for row in np.flatnonzero(sim.holes(_HOLE) & is_used & ~is_last)[:1] if not sim.step else ():
        yield (
            f"the output has a hole after {sim.label(sim.at[row])}, and was aggregated across it. "
            "Make the model print there, or leave that period out with calibrate."
        )
    if alignment.by == "sum" and not sim.stamp and (not sim.step or sim.has_repeats):
        yield (
            "the model's steps are uneven, and its values were summed as the amounts of their "
            'steps. If so, set stamp = "start" or "end" in simulated; if they are rates, use '
            'by = "mean" and a factor.'
        )
    for side, line in (("simulated", sim), ("observed", obs)):
        other = obs if line is sim else sim
        if line.stamp or not line.step or line.is_calendrical:
            continue
        if other.time.stamp == "end" and line.step == other.step:
            yield (
                f"the {side} times were taken for the starts of their steps, and the other side's "
                f'are ends. Set stamp = "start" or "end" in {side} too.'
            )
        elif _seems_end_stamped(line, alignment.observed.grid):
            yield (
                f"the {side} times run from {line.label(line.at.min())} to "
                f"{line.label(line.at.max())}, as the ends of steps would, and were taken for "
                f'starts. Set stamp = "end" or "start" in {side}.'
            )


def _seems_end_stamped(line: Timeline, grid: Grid | None) -> bool:
    """Whether the times begin one step into a period, and stop on the edge of one."""
    grid = Grid(DAY) if line.is_dated else grid
    if grid is None or line.length > SHORTER * grid.step.length:
        return False
    if not line.is_dated and abs(line.at.min() / line.length - 1) < JITTER:  # days 1, 2, 3
        return grid.anchor == 0
    edges = np.array([line.at.min() - line.length, line.at.max()])
    return bool((edges - line.cells(edges, grid, 1e-6).start < JITTER * line.length).all())


def _steps(pairing: Pairing, output: Series, alignment: Alignment, obs: Timeline) -> Iterator[str]:
    """Sides that step differently, with no `aggregate` to say how they meet."""
    sim, ratio = alignment.line, alignment.ratio
    if alignment.settings.aggregate:
        return
    if alignment.resampling:
        if not SHORTER <= ratio <= 1 / SHORTER:
            yield (
                "the observations stand for periods that are not the model's steps, and were "
                'paired with its mean over each. Set aggregate = { by = "mean" } or "sum".'
            )
        elif not (sim.stamp or obs.stamp) and sim.time.calendar == obs.time.calendar:
            yield (
                f"the sides stamp their months differently ({obs.label(obs.at[0])} and "
                f"{sim.label(sim.at[0])}), and were paired month with month. Set stamp on each: "
                '"start", "middle" or "end" if so, or else "instant".'
            )
        return
    if not obs.is_dated or ("instant" in (obs.stamp, sim.stamp) and obs.stamp):
        return
    is_days = obs.has_whole_days and sim.length < SHORTER * DAY_MS and sim.length > 0
    is_coarser = (obs.is_calendrical or (obs.has_whole_days and obs.step)) and ratio < SHORTER
    if is_coarser or is_days:
        own = obs.step if obs.step and (obs.step.months or obs.step.fixed == 7 * DAY_MS) else DAY
        every = {DAY_MS: "day", 7 * DAY_MS: "week"}.get(int(own.fixed), "month")
        every = "year" if own.months == 12 else every
        is_spot = own == DAY and not is_days and obs.step != DAY  # samples every third day, say
        if not is_spot and not _are_instants(pairing, output):
            yield (
                f"the observations have one value a {every} and the model has several, so each was "
                "paired with the model at one instant. If they are means or totals, set "
                f'aggregate = {{ every = "{every}", by = "mean" }} or "sum"; if not, set '
                'stamp = "instant" in observed.'
            )
    elif sim.stamp == "instant" or obs.time.stamp:
        return
    elif sim.is_calendrical and not sim.time.stamp and obs.step and ratio > 1 / SHORTER:
        if not _is_exact(pairing, output):
            yield (
                "the model steps in whole days or months and the observations more finely, so its "
                "values were interpolated as instants. If they are means or totals, set aggregate; "
                'if not, set stamp = "instant" in simulated.'
            )
    elif sim.step == obs.step == DAY and not sim.time.stamp:
        is_alike = alignment.is_in_phase and sim.stamp == obs.stamp
        if not is_alike and sim.time.zone == obs.time.zone and not _is_exact(pairing, output):
            yield (
                f"both sides have a value a day, stamped differently ({obs.label(obs.at[0])} and "
                f"{sim.label(sim.at[0])}, or as 24:00), and were paired as instants. Set stamp on "
                'each: "start", "middle", "end" or "instant".'
            )


def _better_stamp(
    pairing: Pairing, output: Series, alignment: Alignment, obs: Timeline
) -> Iterator[str]:
    """A stamp that was not declared, and under which the data agree clearly better."""
    if alignment.resampling is None:
        return
    rivals: list[tuple[str, Stamp]] = []
    if not output.time.stamp and not alignment.line.time.stamp:
        rivals += [("simulated", "end"), ("simulated", "instant")]
    if not obs.time.stamp:
        rivals += [("observed", "end"), ("observed", "start"), ("observed", "instant")]
    found = []
    for side, stamp in rivals:
        with contextlib.suppress(OutputError, StudyError):
            if side == "observed":
                found.append((_misfit(pairing.rival(stamp), output), side, stamp))
            else:
                stamped = replace(output, time=replace(output.time, stamp=stamp))
                found.append((_misfit(pairing.rival(None), stamped), side, stamp))
    if found and _is_clearly_less(min(found)[0], _misfit(pairing, output), pairing.observed.size):
        _, side, stamp = min(found)
        yield (
            f'the two sides agree much better with stamp = "{stamp}" in {side}. Set stamp there, '
            "to say what its times stand for."
        )


def _are_instants(pairing: Pairing, output: Series) -> bool:
    """Whether the data agree clearly better with the model's instants than with its means."""
    misfits = []
    for stamp in ("start", "end"):
        with contextlib.suppress(OutputError, StudyError):
            rival = pairing.rival(stamp, Aggregate(by="mean"), inner=True)
            misfits.append(_misfit(rival, output))
    own = _misfit(pairing, output)
    return bool(misfits) and _is_clearly_less(own, min(misfits), pairing.observed.size - 2)


def _is_exact(pairing: Pairing, output: Series) -> bool:
    return pairing.observed.size > 2 and _misfit(pairing, output) <= _EXACT


def _misfit(pairing: Pairing, output: Series) -> float:
    """The share of the observations' sum of squares that no multiple of the output explains."""
    observed: Array = pairing.observed
    simulated = pairing.simulated(output)
    with np.errstate(all="ignore"):
        left = observed - simulated * (simulated @ observed) / (simulated @ simulated)
        share = float(left @ left / (observed @ observed))
    return max(share, _EXACT) if np.isfinite(share) else 1.0


def _is_clearly_less(misfit: float, other: float, pairs: int) -> bool:
    """A likelihood-ratio test of two readings, under normal errors."""
    ratio = misfit / other
    return ratio < _MAX_MISFIT_RATIO and ratio ** (max(pairs - 1, 0) / 2) < _MAX_LIKELIHOOD_RATIO
