"""Forward Euler: every cell is updated at every step. Zeigler and Moon's DM(dt)."""

import math
from typing import Any

import numpy as np

from calibrant.series import Array
from calibrant.sim.watershed.jit import inlined, jit
from calibrant.sim.watershed.solvers.laws import Forcing, Links, infiltration, levelling, link_flow
from calibrant.sim.watershed.solvers.solver import (
    NEGLIGIBLE_STORAGE,
    Solution,
    new_log,
    rain_volume,
    resampled,
    unsigned,
)

_CELL = np.dtype(
    [(name, float) for name in ("depth", "infiltrated", "peak", "inflow", "outflow", "trend")]
)
# `back` is the link between the same two cells that leads the other way, or -1.
_FLOW = np.dtype([("due", float), ("sent", float), ("back", np.intp)])
_CLOCK = np.dtype(
    [(name, float) for name in ("now", "step", "error_ratio", "outflow", "fastest", "max_stored")]
    + [(name, np.intp) for name in ("period", "held")]
)
# All of these are heuristics.
_FIRST_STEP, _MIN_STEP = 2.0**-12, 2.0**-20
_MAX_COURANT = 0.8
_FILM_MM = 1e-3  # keeps the wave speed of a dry cell finite
_HOLD_STEPS = 40  # before the step may grow
_DAMPING = 0.3  # of oscillations in ponds
_SMOOTHING = 0.03  # the newest value's weight in a moving average


def solve(links: Links, forcing: Forcing, hours: Array, step: float, tolerance: float) -> Solution:
    """Simulate with a fixed `step`; or, if that is 0, with steps that meet the `tolerance`."""
    cells, clock = np.zeros(links.area.size + 1, _CELL), np.zeros(1, _CLOCK)
    flows, log, parts = _new_flows(links), new_log(forcing), []
    links, forcing = unsigned(links, forcing)
    clock["step"], clock["max_stored"] = (
        step or _FIRST_STEP,
        NEGLIGIBLE_STORAGE * rain_volume(forcing, links.area),
    )
    while clock["period"][0] <= forcing.ends.size:
        rows = _advance(links, forcing, cells, flows, clock, log, 0.0 if step else tolerance)
        parts.append(log[:rows].copy())
    steps, fastest, warning = np.concatenate(parts), float(clock["fastest"][0]), ""
    if step * fastest > 1:
        warning = (
            f"The step of {3600 * step:.3g} s is too long for the fastest cell, so the flow may "
            f"oscillate. Try {3600 / fastest:.2g} s or less, or the default solver."
        )
    return Solution(
        resampled(steps, hours, forcing.ends),
        cells["depth"][:-1],
        cells["peak"][:-1],
        cells["infiltrated"][:-1],
        float(clock["outflow"][0]),
        len(steps) - 1,
        warning,
    )


def _new_flows(links: Links) -> Any:
    flows, count = np.zeros(links.target.size, _FLOW), links.area.size
    flows["back"] = -1
    if links.surface:
        inland = np.flatnonzero(links.target < count)
        ends = np.array([np.repeat(np.arange(count), np.diff(links.first)), links.target])[
            :, inland
        ]
        flows["back"][inland[np.lexsort(ends)]] = inland[np.lexsort(ends[::-1])]
    return flows


@jit
def _advance(
    links: Links,
    forcing: Forcing,
    cells: Any,
    flows: Any,
    clocks: Any,
    log: Array,
    tolerance: float,
) -> int:
    """Take steps until the log is full or the storm over, and return how many rows it has."""
    clock, beyond = clocks[0], cells[-1]
    for row in range(len(log)):
        speed = _find_flows(links, forcing, cells, flows)
        clock.fastest = max(clock.fastest, speed)
        if tolerance and clock.step * speed > _MAX_COURANT:
            clock.step = max(_MAX_COURANT / speed, _MIN_STEP)
        over = clock.period == forcing.ends.size
        left = clock.step if over else forcing.ends[clock.period] - clock.now
        closing = left < clock.step * (1 + 1e-6)
        step = left if closing else clock.step
        if links.surface:
            _limit_flows(links, forcing, cells, flows, step)
        _transfer(links, forcing, cells, flows, step)
        log[row, 0], log[row, 1] = clock.now, beyond.inflow
        for gauge in range(forcing.gauges.size):
            cell = forcing.gauges[gauge]
            log[row, gauge + 2] = cells[cell].outflow * links.area[cell]
        if over:
            clock.period += 1
            return row + 1
        curvature, stored = _update(links, forcing, cells, clock.period, step)
        clock.outflow += beyond.inflow * step
        beyond.inflow, clock.max_stored = 0.0, max(stored, clock.max_stored)
        clock.now = forcing.ends[clock.period] if closing else clock.now + step
        clock.period += closing
        if tolerance:
            # Euler's error in one step is of second order.
            error = math.sqrt(curvature * step / (clock.max_stored + 1e-300))
            _adapt(clock, max(error / tolerance, clock.step * speed / _MAX_COURANT))
            if closing:  # the rain is about to change
                clock.step = min(clock.step, 8 * _FIRST_STEP)
    return len(log)


@inlined
def _adapt(clock: Any, error_ratio: float) -> None:
    """Shorten the step at once, but lengthen it seldom, or it would resonate with a pond."""
    clock.error_ratio, clock.held = max(clock.error_ratio, error_ratio), clock.held + 1
    if error_ratio > 1 or clock.held == _HOLD_STEPS:
        clock.step = max(clock.step / min(max(1.1 * clock.error_ratio, 0.5), 2.0), _MIN_STEP)
        clock.error_ratio, clock.held = 0.0, 0


@inlined
def _find_flows(links: Links, forcing: Forcing, cells: Any, flows: Any) -> float:
    """Apply the law to every link. Returns the largest dq/dR, whose inverse limits the step."""
    speed = 0.0
    for cell in forcing.cells:
        depth, out, best = cells[cell].depth, 0.0, links.first[cell]
        power = depth**links.b if depth > 0 else 0.0
        for link in range(links.first[cell], links.first[cell + 1]):
            flows[link].due = link_flow(links, link, power, depth - cells[links.target[link]].depth)
            out += flows[link].due
            best = link if flows[link].due > flows[best].due else best
        if links.single:
            for link in range(links.first[cell], links.first[cell + 1]):
                flows[link].due = flows[link].due if link == best else 0.0
                out = flows[best].due
        speed = max(speed, links.b * out / (depth + _FILM_MM))
    return speed


@inlined
def _limit_flows(links: Links, forcing: Forcing, cells: Any, flows: Any, step: float) -> None:
    """Flux limiter: in a pond, a flow that would overshoot the level only relaxes toward it.

    This lends the water a little inertia, which shrinks with the square of the step and leaves
    a steady flow as the law has it.
    """
    for cell in forcing.cells:
        here, share = cells[cell], levelling(links, cell)
        for link in range(links.first[cell], links.first[cell + 1]):
            down, there = flows[link], cells[links.target[link]]
            most = share / step * (links.drop[link] + here.depth - there.depth)
            if most <= 0 or down.back < 0:
                continue
            up = flows[down.back]
            net = down.sent - up.sent
            damping = _DAMPING * share * (here.trend - there.trend)
            if net < -most:  # it is still running uphill
                net += most + damping
            elif down.due > most:
                net = most + (net + damping) * (1 - most / down.due)
            else:  # where another link has taken over, this one runs out
                net = down.due or max(net - most, 0.0)
            down.due, up.due = max(net, 0.0), max(-net, 0.0)


@inlined
def _transfer(links: Links, forcing: Forcing, cells: Any, flows: Any, step: float) -> None:
    """Send the flows, but never more than a cell has."""
    for cell in forcing.cells:
        here, due = cells[cell], 0.0
        for link in range(links.first[cell], links.first[cell + 1]):
            due += flows[link].due
        part = here.depth / (due * step) if due * step > here.depth else 1.0
        here.outflow = due * part
        for link in range(links.first[cell], links.first[cell + 1]):
            flows[link].sent = flows[link].due * part
            cells[links.target[link]].inflow += flows[link].sent * links.gain[link]


@inlined
def _update(
    links: Links, forcing: Forcing, cells: Any, period: int, step: float
) -> tuple[float, float]:
    """Advance the depths. Returns the summed change of the net inflows, and the storage."""
    curvature = stored = 0.0
    # A single link may alternate between two at every step, however short: smooth that.
    latest = _SMOOTHING if links.single else 1.0
    for cell in forcing.cells:
        here = cells[cell]
        depth = max(here.depth - here.outflow * step, 0.0)
        supply, taken = (here.inflow + forcing.rates[period, forcing.zone[cell]]) * step, 0.0
        if forcing.conductivity[cell] > 0:
            taken = infiltration(
                here.infiltrated,
                forcing.conductivity[cell],
                forcing.suction[cell],
                depth,
                supply,
                step,
            )
        here.depth, here.infiltrated = depth + supply - taken, here.infiltrated + taken
        change = (here.inflow - here.outflow - here.trend) * latest
        curvature += abs(change) * links.area[cell]
        stored += here.depth * links.area[cell]
        here.trend, here.inflow, here.peak = here.trend + change, 0.0, max(here.peak, here.depth)
    return curvature, stored
