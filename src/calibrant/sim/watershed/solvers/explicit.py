"""Forward Euler: every cell is updated at every step. The report calls it DM(dt)."""

import math
from typing import Any

import numpy as np

from calibrant.problem.series import Array
from calibrant.sim.watershed.compiled import compiled, inner
from calibrant.sim.watershed.solvers.laws import (
    Links,
    Storm,
    infiltration,
    levelling_flow,
    link_flow,
)
from calibrant.sim.watershed.solvers.solver import Solution, new_log, rain_volume, resampled

_CELL = np.dtype([(name, float) for name in ("depth", "soaked", "peak", "came", "went", "trend")])
_CLOCK = np.dtype(
    [(name, float) for name in ("now", "step", "outflow", "fastest", "most_stored")]
    + [("period", np.intp)]
)
_FIRST_STEP, _LEAST_STEP = 2.0**-12, 2.0**-20
_FILM = 1e-3


def solve(links: Links, storm: Storm, hours: Array, step: float, tolerance: float) -> Solution:
    """Simulate with a fixed `step`; or, if that is 0, with steps that meet the `tolerance`."""
    cells, clock = np.zeros(links.area.size + 1, _CELL), np.zeros(1, _CLOCK)
    flows, log, parts = np.zeros(links.target.size), new_log(storm), []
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
        resampled(steps, hours),
        cells["depth"][:-1],
        cells["peak"][:-1],
        cells["soaked"][:-1],
        float(clock["outflow"][0]),
        len(steps) - 1,
        warning,
    )


@compiled
def _advance(
    links: Links, storm: Storm, cells: Any, flows: Array, clocks: Any, log: Array, tolerance: float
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
        held_back = _pass_on(links, storm, cells, flows, step)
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
            # Euler's error in one step is of second order, and that of the limit in ponds of first.
            error = max(math.sqrt(bent * step * clock.most_stored), held_back)
            factor = tolerance * clock.most_stored / (error + 1e-300) if error else 2.0
            clock.step = max(clock.step * min(max(factor, 0.5), 1.1), _LEAST_STEP)
            if closing:  # the rain is about to change
                clock.step = min(clock.step, 8 * _FIRST_STEP)
    return len(log)


@inner
def _find_flows(links: Links, storm: Storm, cells: Any, flows: Array) -> float:
    """Apply the law to every link. Returns the largest dq/dR, whose inverse limits the step."""
    speed = 0.0
    for cell in storm.cells:
        depth, out, best = cells[cell].depth, 0.0, links.first[cell]
        power = depth**links.b if depth > 0 else 0.0
        for link in range(links.first[cell], links.first[cell + 1]):
            flows[link] = link_flow(links, link, power, depth - cells[links.target[link]].depth)
            out += flows[link]
            best = link if flows[link] > flows[best] else best
        if links.single:
            for link in range(links.first[cell], links.first[cell + 1]):
                flows[link] = flows[link] if link == best else 0.0
                out = flows[best]
        cells[cell].went = out
        speed = max(speed, links.b * out / (depth + _FILM))
    return speed


@inner
def _pass_on(links: Links, storm: Storm, cells: Any, flows: Array, step: float) -> float:
    """Send the flows, but never more than a cell has. Returns the heads at the limited links."""
    held_back = 0.0
    for cell in storm.cells:
        here = cells[cell]
        if here.went > 0:
            part = here.depth / (here.went * step) if here.went * step > here.depth else 1.0
            here.went = 0.0
            for link in range(links.first[cell], links.first[cell + 1]):
                there, flow = cells[links.target[link]], flows[link] * part
                most = levelling_flow(links, cell, link, here.depth - there.depth, step)
                if flow > most:
                    held_back += (links.drop[link] + here.depth - there.depth) * (1 - most / flow)
                    flow = most
                here.went += flow
                there.came += flow * links.gain[link]
    return held_back


@inner
def _update(
    links: Links, storm: Storm, cells: Any, period: int, step: float
) -> tuple[float, float]:
    """Advance the depths. Returns the summed change of the net inflows, and the storage."""
    bent = stored = 0.0
    for cell in storm.cells:
        here = cells[cell]
        depth = max(here.depth - here.went * step, 0.0)
        supply, taken = (here.came + storm.rates[period, storm.zone[cell]]) * step, 0.0
        if storm.conductivity[cell] > 0:
            taken = infiltration(
                here.soaked, storm.conductivity[cell], storm.suction[cell], depth, supply, step
            )
        here.depth, here.soaked = depth + supply - taken, here.soaked + taken
        bent += abs(here.came - here.went - here.trend) * links.area[cell]
        stored += here.depth * links.area[cell]
        here.trend, here.came, here.peak = here.came - here.went, 0.0, max(here.peak, here.depth)
    return bent, stored
