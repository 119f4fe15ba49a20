"""Forward Euler: every cell is updated at every step. The report calls it DM(dt)."""

import math
from typing import Any

import numpy as np

from calibrant.series import Array
from calibrant.sim.watershed.compiled import compiled, inner
from calibrant.sim.watershed.solvers.laws import (
    Links,
    Storm,
    infiltration,
    levelling,
    link_flow,
)
from calibrant.sim.watershed.solvers.solver import (
    Solution,
    new_log,
    rain_volume,
    resampled,
    unsigned,
)

_CELL = np.dtype([(name, float) for name in ("depth", "soaked", "peak", "came", "went", "trend")])
# `back` is the link between the same two cells that leads the other way, or -1.
_FLOW = np.dtype([("due", float), ("sent", float), ("back", np.intp)])
_CLOCK = np.dtype(
    [(name, float) for name in ("now", "step", "strain", "outflow", "fastest", "most_stored")]
    + [(name, np.intp) for name in ("period", "held")]
)
_FIRST_STEP, _LEAST_STEP = 2.0**-12, 2.0**-20
_FILM = 1e-3
_HELD = 40
_DAMPING = 0.3  # of the ripples on a pond


def solve(links: Links, storm: Storm, hours: Array, step: float, tolerance: float) -> Solution:
    """Simulate with a fixed `step`; or, if that is 0, with steps that meet the `tolerance`."""
    cells, clock = np.zeros(links.area.size + 1, _CELL), np.zeros(1, _CLOCK)
    flows, log, parts = _new_flows(links), new_log(storm), []
    links, storm = unsigned(links, storm)
    clock["step"], clock["most_stored"] = step or _FIRST_STEP, 1e-5 * rain_volume(storm, links.area)
    while clock["period"][0] <= storm.ends.size:
        rows = _advance(links, storm, cells, flows, clock, log, 0.0 if step else tolerance)
        parts.append(log[:rows].copy())
    steps, fastest, warning = np.concatenate(parts), float(clock["fastest"][0]), ""
    if step * fastest > 1:
        warning = (
            f"The step of {3600 * step:.3g} s is too long for the fastest cell, so the flow may "
            f"swing. Try {3600 / fastest:.2g} s or less, or the default solver."
        )
    return Solution(
        resampled(steps, hours, storm.ends),
        cells["depth"][:-1],
        cells["peak"][:-1],
        cells["soaked"][:-1],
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


@compiled
def _advance(
    links: Links, storm: Storm, cells: Any, flows: Any, clocks: Any, log: Array, tolerance: float
) -> int:
    """Take steps until the log is full or the storm over, and return how many rows it has."""
    clock, beyond = clocks[0], cells[-1]
    for row in range(len(log)):
        speed = _find_flows(links, storm, cells, flows)
        clock.fastest = max(clock.fastest, speed)
        if tolerance and clock.step * speed > 0.8:
            clock.step = max(0.8 / speed, _LEAST_STEP)
        over = clock.period == storm.ends.size
        left = clock.step if over else storm.ends[clock.period] - clock.now
        closing = left < clock.step * (1 + 1e-6)
        step = left if closing else clock.step
        if links.surface:
            _ease(links, storm, cells, flows, step)
        _pass_on(links, storm, cells, flows, step)
        log[row, 0], log[row, 1] = clock.now, beyond.came
        for gauge in range(storm.gauges.size):
            cell = storm.gauges[gauge]
            log[row, gauge + 2] = cells[cell].went * links.area[cell]
        if over:
            clock.period += 1
            return row + 1
        bent, stored = _update(links, storm, cells, clock.period, step)
        clock.outflow += beyond.came * step
        beyond.came, clock.most_stored = 0.0, max(stored, clock.most_stored)
        clock.now = storm.ends[clock.period] if closing else clock.now + step
        clock.period += closing
        if tolerance:
            # Euler's error in one step is of second order.
            error = math.sqrt(bent * step / (clock.most_stored + 1e-300))
            _adapt(clock, max(error / tolerance, clock.step * speed / 0.8))
            if closing:  # the rain is about to change
                clock.step = min(clock.step, 8 * _FIRST_STEP)
    return len(log)


@inner
def _adapt(clock: Any, strain: float) -> None:
    """Shorten the step at once, but lengthen it seldom: in time with a pond, it pumps up waves."""
    clock.strain, clock.held = max(clock.strain, strain), clock.held + 1
    if strain > 1 or clock.held == _HELD:
        clock.step = max(clock.step / min(max(1.1 * clock.strain, 0.5), 2.0), _LEAST_STEP)
        clock.strain, clock.held = 0.0, 0


@inner
def _find_flows(links: Links, storm: Storm, cells: Any, flows: Any) -> float:
    """Apply the law to every link. Returns the largest dq/dR, whose inverse limits the step."""
    speed = 0.0
    for cell in storm.cells:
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
        speed = max(speed, links.b * out / (depth + _FILM))
    return speed


@inner
def _ease(links: Links, storm: Storm, cells: Any, flows: Any, step: float) -> None:
    """In a pond the law would overshoot the level in one step. Such a flow only moves toward it.

    This lends the water a little inertia, which shrinks with the square of the step and leaves
    a steady flow as the law has it.
    """
    for cell in storm.cells:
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


@inner
def _pass_on(links: Links, storm: Storm, cells: Any, flows: Any, step: float) -> None:
    """Send the flows, but never more than a cell has."""
    for cell in storm.cells:
        here, due = cells[cell], 0.0
        for link in range(links.first[cell], links.first[cell + 1]):
            due += flows[link].due
        part = here.depth / (due * step) if due * step > here.depth else 1.0
        here.went = due * part
        for link in range(links.first[cell], links.first[cell + 1]):
            flows[link].sent = flows[link].due * part
            cells[links.target[link]].came += flows[link].sent * links.gain[link]


@inner
def _update(
    links: Links, storm: Storm, cells: Any, period: int, step: float
) -> tuple[float, float]:
    """Advance the depths. Returns the summed change of the net inflows, and the storage."""
    bent = stored = 0.0
    # A single link may flick between two at every step, however short. A running mean hides that.
    latest = 0.03 if links.single else 1.0
    for cell in storm.cells:
        here = cells[cell]
        depth = max(here.depth - here.went * step, 0.0)
        supply, taken = (here.came + storm.rates[period, storm.zone[cell]]) * step, 0.0
        if storm.conductivity[cell] > 0:
            taken = infiltration(
                here.soaked, storm.conductivity[cell], storm.suction[cell], depth, supply, step
            )
        here.depth, here.soaked = depth + supply - taken, here.soaked + taken
        change = (here.came - here.went - here.trend) * latest
        bent += abs(change) * links.area[cell]
        stored += here.depth * links.area[cell]
        here.trend, here.came, here.peak = here.trend + change, 0.0, max(here.peak, here.depth)
    return bent, stored
