"""Quantized flows: Zeigler and Moon's QM(D), and with a granule of time their QM(D, d).

Each link carries a whole number of quanta, so depths are straight lines between events. A cell
fires when the law's flow on one of its links is a whole quantum away from what the link carries.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from calibrant.series import Array
from calibrant.sim.watershed.drainage import Indices
from calibrant.sim.watershed.jit import inlined, jit
from calibrant.sim.watershed.solvers.laws import Forcing, Links, levelling_flow, link_flow
from calibrant.sim.watershed.solvers.solver import Solution

_CELL = np.dtype(
    [(name, float) for name in ("since", "depth", "rate", "inflow", "outflow", "peak")]
    + [(name, float) for name in ("infiltrated", "infiltration_rate", "capacity", "capacity_until")]
    + [(name, np.intp) for name in ("link", "change")]
)
# `low` and `high` are the depths at which the level changes, where the slope is the ground's.
_LINK = np.dtype([(name, float) for name in ("level", "low", "high")])
_CLOCK = np.dtype([("now", float)] + [(name, np.intp) for name in ("period", "row", "events")])
_RUNS_DRY, _CAPACITY_FALLS = -1, -2
_EVENTS_A_CALL = 500_000  # heuristic: compiled code cannot be interrupted
# Heuristics. The infiltration capacity is renewed after a relative and an absolute gain in depth.
_CAPACITY_FRACTION, _CAPACITY_MM = 0.05, 0.01
_MIN_PEAK_QUANTA = 20  # a lower peak gets a warning


class _EventState(NamedTuple):
    cells: Any
    levels: Any
    due: Array
    earliest: Indices
    """A tournament tree: each node has its children's earlier cell, and node 1 the next."""
    quantum: float
    granule: float


def solve(links: Links, forcing: Forcing, hours: Array, quantum: float, granule: float) -> Solution:
    """Simulate event by event. A `granule` of 0 is none."""
    count = links.area.size
    leaves = 1 << count.bit_length()
    earliest = np.tile(np.arange(leaves), 2)
    for depth in reversed(range(count.bit_length())):
        earliest[1 << depth : 2 << depth] = earliest[2 << depth : 4 << depth : 2]
    cells, levels = np.zeros(count + 1, _CELL), np.zeros(links.target.size, _LINK)
    cells["capacity"][:-1] = np.where(forcing.conductivity > 0, np.inf, 0)
    with np.errstate(over="ignore"):
        levels["high"] = (quantum / links.weight) ** (1 / links.b)
    events = _EventState(cells, levels, np.full(leaves, np.inf), earliest, quantum, granule)
    clock, flows = np.zeros(1, _CLOCK), np.zeros((hours.size, forcing.gauges.size + 1))
    clock["period"] = -1
    while clock["period"][0] < forcing.ends.size:
        _advance(links, forcing, events, clock, hours, flows)
    return Solution(
        np.maximum(flows, 0),
        cells["depth"][:-1],
        cells["peak"][:-1],
        cells["infiltrated"][:-1],
        float(cells["depth"][-1]),
        int(clock["events"][0]),
        _resolution_warning(links, cells["peak"][:-1], flows[:, 0].max(), quantum, granule),
    )


def _resolution_warning(
    links: Links, depths: Array, peak: float, quantum: float, granule: float
) -> str:
    """A warning, if the granule or the quantum was too large for this storm."""
    if granule and not links.surface and links.b >= 1:
        total = np.add.reduceat(links.weight, links.first[:-1])
        if granule * (links.b * total * depths ** (links.b - 1)).max() > 2:
            return (
                f"The granule of {3600 * granule:.3g} s is too long for the fastest cell, so the "
                "flow may oscillate or lag. Try a shorter one, or the default solver."
            )
    if depths.any() and peak < _MIN_PEAK_QUANTA * quantum:
        return (
            f"The peak outflow is only {peak / quantum:.0f} quanta, which is too coarse a measure. "
            "Try a smaller quantum, or the default solver."
        )
    return ""


@jit
def _advance(
    links: Links, forcing: Forcing, events: _EventState, clocks: Any, hours: Array, flows: Array
) -> None:
    clock, cells = clocks[0], events.cells
    for _ in range(_EVENTS_A_CALL):
        cell = events.earliest[1]
        change = forcing.ends[clock.period] if clock.period >= 0 else 0.0
        clock.now = now = min(events.due[cell], change)
        while clock.row < hours.size and hours[clock.row] <= now:
            flows[clock.row, 0] = cells[-1].inflow
            for gauge in range(forcing.gauges.size):
                at = forcing.gauges[gauge]
                flows[clock.row, gauge + 1] = cells[at].outflow * links.area[at]
            clock.row += 1
        if now < change:
            clock.events += 1
            _fire(links, forcing, events, cell, clock.period, now)
            continue
        clock.period += 1
        if clock.period == forcing.ends.size:
            for cell in range(cells.size):
                _integrate(cells[cell], now)
            return
        for cell in forcing.cells:
            _update_rates(links, forcing, events, cell, clock.period, now)


@inlined
def _integrate(here: Any, now: float) -> None:
    here.depth = max(here.depth + here.rate * (now - here.since), 0.0)
    here.infiltrated += here.infiltration_rate * (now - here.since)
    here.since, here.peak = now, max(here.peak, here.depth)


@inlined
def _depth_at(here: Any, now: float) -> float:
    depth: float = max(here.depth + here.rate * (now - here.since), 0.0)
    return depth


@inlined
def _fire(
    links: Links, forcing: Forcing, events: _EventState, cell: int, period: int, now: float
) -> None:
    """Change the levels that are due, and tell the cells that they feed."""
    here, (start, stop) = events.cells[cell], (links.first[cell], links.first[cell + 1])
    _integrate(here, now)
    events.due[cell] = -math.inf
    due, change, best, largest = here.link, here.change, start, 0.0
    if due == _CAPACITY_FALLS:
        # The mean capacity over the next increment, as in `GreenAmpt`.
        more, suction = _CAPACITY_FRACTION * here.infiltrated + _CAPACITY_MM, forcing.suction[cell]
        lag = suction * math.log1p(more / (suction + here.infiltrated)) if suction else 0.0
        here.capacity = forcing.conductivity[cell] * more / (more - lag)
        here.capacity_until, stop = here.infiltrated + more, start
    elif due == _RUNS_DRY:
        here.depth = 0.0
    recompute = events.granule > 0 or links.single or due == _RUNS_DRY
    power = here.depth**links.b if recompute else 0.0
    for link in range(start, stop if links.single else start):
        above = here.depth - _depth_at(events.cells[links.target[link]], now)
        flow = link_flow(links, link, power, above)
        if flow > largest:
            best, largest = link, flow
    for link in range(start, stop):
        state, target = events.levels[link], links.target[link]
        level = state.level + change * (link == due)
        if recompute:
            above = here.depth - _depth_at(events.cells[target], now)
            flow = link_flow(links, link, power, above) if link == best or not links.single else 0.0
            if events.granule:
                flow = min(flow, levelling_flow(links, cell, link, above, events.granule))
            level = np.rint(flow / events.quantum)
        if level != state.level:
            extra, unit = (
                (level - state.level) * events.quantum,
                events.quantum / links.weight[link],
            )
            state.level, state.high = level, ((level + 1) * unit) ** (1 / links.b)
            state.low = (max(level - 1, 0.0) * unit) ** (1 / links.b)
            here.outflow += extra
            events.cells[target].inflow += extra * links.gain[link]
            _update_rates(links, forcing, events, target, period, now)
    here.outflow = np.rint(here.outflow / events.quantum) * events.quantum
    _update_rates(links, forcing, events, cell, period, now)


@inlined
def _update_rates(
    links: Links, forcing: Forcing, events: _EventState, cell: int, period: int, now: float
) -> None:
    """Take up new rates, and reschedule the cell and the neighbours that feel its surface."""
    here = events.cells[cell]
    _integrate(here, now)
    if cell == links.area.size:
        here.rate = here.inflow
        return
    supply = max(forcing.rates[period, forcing.zone[cell]] + here.inflow, 0.0)
    standing = here.depth > 0 and here.capacity < math.inf
    here.infiltration_rate = here.capacity if standing else min(supply, here.capacity)
    here.rate = supply - here.outflow - here.infiltration_rate
    start = links.first[cell]
    for link in range(start - 1, links.first[cell + 1] if links.surface else start):
        each = cell if link < start else links.target[link]
        if each < links.area.size:
            _schedule(links, events, each, now, forcing.ends[period] - now)


@inlined
def _schedule(links: Links, events: _EventState, cell: int, now: float, horizon: float) -> None:
    here, wait = events.cells[cell], math.inf
    _integrate(here, now)
    here.link = 0
    for link in range(links.first[cell], links.first[cell + 1]):
        state, until, change = events.levels[link], math.inf, 0
        if links.surface:
            until, change = _crossing(links, events, cell, link, now, horizon)
        elif here.rate > 0:
            until, change = (state.high - here.depth) / here.rate, 1
        elif here.rate < 0 and state.level:
            until, change = (state.low - here.depth) / here.rate, -1
        if until < wait:
            wait, here.link, here.change = until, link, change
    due = now + max(wait, 0.0)
    if events.granule:
        tick = max(np.ceil(due / events.granule - 1e-9), np.floor(now / events.granule + 1e-9) + 1)
        # A cell that waits for this very tick must not be postponed by a neighbour's event.
        due = now if events.due[cell] == now else tick * events.granule
    # These two are never put off, so that no depth falls below zero.
    if here.rate < 0:
        dry = now - here.depth / here.rate
        if dry <= due:
            due, here.link = dry, _RUNS_DRY
    if here.infiltration_rate > 0:
        capacity_falls = (
            now + max(here.capacity_until - here.infiltrated, 0.0) / here.infiltration_rate
        )
        if capacity_falls < due:
            due, here.link = capacity_falls, _CAPACITY_FALLS
    if due != events.due[cell]:
        events.due[cell] = due
        node = (events.due.size + cell) >> 1
        while node:
            left, right = events.earliest[2 * node], events.earliest[2 * node + 1]
            winner = left if events.due[left] <= events.due[right] else right
            if winner == events.earliest[node] and winner != cell:
                break
            events.earliest[node], node = winner, node >> 1


@inlined
def _crossing(
    links: Links, events: _EventState, cell: int, link: int, now: float, horizon: float
) -> tuple[float, int]:
    """When, and which way, a link under a sloping surface next changes its level.

    Head and depth are straight lines in time, so the flow rises to one peak and falls again.
    """
    here, there, level = (
        events.cells[cell],
        events.cells[links.target[link]],
        events.levels[link].level,
    )
    above, relative_rate = here.depth - _depth_at(there, now), here.rate - there.rate
    head, rising = links.drop[link] + above, relative_rate
    if links.target[link] == links.area.size:
        head, rising = 1.0, 0.0
    peak = horizon if rising >= 0 and here.rate >= 0 else 0.0
    if rising * here.rate < 0:
        top = links.a * rising * here.depth + links.b * here.rate * head
        peak = min(max(-top / ((links.a + links.b) * rising * here.rate), 0.0), horizon)

    def flow(wait: float) -> float:
        power = max(here.depth + here.rate * wait, 0.0) ** links.b
        return link_flow(links, link, power, above + relative_rate * wait)

    # Where one link carries all, another takes over on passing it by a quantum.
    goal = (here.outflow if links.single else level * events.quantum) + events.quantum
    early, late, change = 0.0, peak, 1
    if flow(peak) < goal:
        early, late, change, goal = peak, horizon, -1, (level - 1) * events.quantum
        if level == 0 or flow(horizon) > goal:
            return math.inf, 0
    while late - early > 1e-6 * late + 1e-13 + events.granule / 8:
        middle = (early + late) / 2
        crossed = flow(middle) >= goal if change > 0 else flow(middle) <= goal
        early, late = (early, middle) if crossed else (middle, late)
    return late, change
