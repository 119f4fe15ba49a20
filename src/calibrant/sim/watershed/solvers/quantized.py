"""Quantized flows: the report's QM(D), and with a granule of time its QM(D, d).

Each link carries a whole number of quanta, so depths are straight lines between events. A cell
fires when the law's flow on one of its links is a whole quantum away from what the link carries.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from calibrant.series import Array
from calibrant.sim.watershed.compiled import compiled, inner
from calibrant.sim.watershed.drainage import Indices
from calibrant.sim.watershed.solvers.laws import Links, Storm, levelling_flow, link_flow
from calibrant.sim.watershed.solvers.solver import Solution

_CELL = np.dtype(
    [(name, float) for name in ("since", "depth", "rate", "came", "went", "peak")]
    + [(name, float) for name in ("soaked", "soaking", "capacity", "capacity_until")]
    + [(name, np.intp) for name in ("link", "change")]
)
# `low` and `high` are the depths at which the level changes, where the slope is the ground's.
_LINK = np.dtype([(name, float) for name in ("level", "low", "high")])
_CLOCK = np.dtype([("now", float)] + [(name, np.intp) for name in ("period", "row", "events")])
_RUNS_DRY, _SOIL_TIGHTENS = -1, -2
_EVENTS_A_CALL = 500_000


class _Space(NamedTuple):
    cells: Any
    levels: Any
    due: Array
    earliest: Indices
    """A tournament: each node has the earlier of its two children's cells, and node 1 the next."""
    quantum: float
    granule: float


def solve(links: Links, storm: Storm, hours: Array, quantum: float, granule: float) -> Solution:
    """Simulate event by event. A `granule` of 0 is none."""
    count = links.area.size
    leaves = 1 << count.bit_length()
    earliest = np.tile(np.arange(leaves), 2)
    for depth in reversed(range(count.bit_length())):
        earliest[1 << depth : 2 << depth] = earliest[2 << depth : 4 << depth : 2]
    cells, levels = np.zeros(count + 1, _CELL), np.zeros(links.target.size, _LINK)
    cells["capacity"][:-1] = np.where(storm.conductivity > 0, np.inf, 0)
    with np.errstate(over="ignore"):
        levels["high"] = (quantum / links.weight) ** (1 / links.b)
    space = _Space(cells, levels, np.full(leaves, np.inf), earliest, quantum, granule)
    clock, flows = np.zeros(1, _CLOCK), np.zeros((hours.size, storm.gauges.size + 1))
    clock["period"] = -1
    while clock["period"][0] < storm.ends.size:
        _advance(links, storm, space, clock, hours, flows)
    return Solution(
        np.maximum(flows, 0),
        cells["depth"][:-1],
        cells["peak"][:-1],
        cells["soaked"][:-1],
        float(cells["depth"][-1]),
        int(clock["events"][0]),
        _doubt(links, cells["peak"][:-1], flows[:, 0].max(), quantum, granule),
    )


def _doubt(links: Links, depths: Array, peak: float, quantum: float, granule: float) -> str:
    """A sentence, if the granule or the quantum was too large for this storm."""
    if granule and not links.surface and links.b >= 1:
        total = np.add.reduceat(links.weight, links.first[:-1])
        if granule * (links.b * total * depths ** (links.b - 1)).max() > 2:
            return (
                f"The granule of {3600 * granule:.3g} s is too long for the fastest cell, so the "
                "flow may swing or lag. Try a shorter one, or the default solver."
            )
    if depths.any() and peak < 20 * quantum:
        return (
            f"The peak outflow is only {peak / quantum:.0f} quanta, which is too coarse a measure. "
            "Try a smaller quantum, or the default solver."
        )
    return ""


@compiled
def _advance(
    links: Links, storm: Storm, space: _Space, clocks: Any, hours: Array, flows: Array
) -> None:
    clock, cells = clocks[0], space.cells
    for _ in range(_EVENTS_A_CALL):
        cell = space.earliest[1]
        change = storm.ends[clock.period] if clock.period >= 0 else 0.0
        clock.now = now = min(space.due[cell], change)
        while clock.row < hours.size and hours[clock.row] <= now:
            flows[clock.row, 0] = cells[-1].came
            for gauge in range(storm.gauges.size):
                at = storm.gauges[gauge]
                flows[clock.row, gauge + 1] = cells[at].went * links.area[at]
            clock.row += 1
        if now < change:
            clock.events += 1
            _fire(links, storm, space, cell, clock.period, now)
            continue
        clock.period += 1
        if clock.period == storm.ends.size:
            for cell in range(cells.size):
                _catch_up(cells[cell], now)
            return
        for cell in storm.cells:
            _renew(links, storm, space, cell, clock.period, now)


@inner
def _catch_up(here: Any, now: float) -> None:
    here.depth = max(here.depth + here.rate * (now - here.since), 0.0)
    here.soaked += here.soaking * (now - here.since)
    here.since, here.peak = now, max(here.peak, here.depth)


@inner
def _depth_at(here: Any, now: float) -> float:
    depth: float = max(here.depth + here.rate * (now - here.since), 0.0)
    return depth


@inner
def _fire(links: Links, storm: Storm, space: _Space, cell: int, period: int, now: float) -> None:
    """Change the levels that are due, and tell the cells that they feed."""
    here, (start, stop) = space.cells[cell], (links.first[cell], links.first[cell + 1])
    _catch_up(here, now)
    space.due[cell] = -math.inf
    due, change, best, largest = here.link, here.change, start, 0.0
    if due == _SOIL_TIGHTENS:
        # The mean capacity while it takes in a twentieth more, as in the report's model.
        more, suction = 0.05 * here.soaked + 0.01, storm.suction[cell]
        lag = suction * math.log1p(more / (suction + here.soaked)) if suction else 0.0
        here.capacity = storm.conductivity[cell] * more / (more - lag)
        here.capacity_until, stop = here.soaked + more, start
    elif due == _RUNS_DRY:
        here.depth = 0.0
    anew = space.granule > 0 or links.single or due == _RUNS_DRY
    power = here.depth**links.b if anew else 0.0
    for link in range(start, stop if links.single else start):
        above = here.depth - _depth_at(space.cells[links.target[link]], now)
        flow = link_flow(links, link, power, above)
        if flow > largest:
            best, largest = link, flow
    for link in range(start, stop):
        state, target = space.levels[link], links.target[link]
        level = state.level + change * (link == due)
        if anew:
            above = here.depth - _depth_at(space.cells[target], now)
            flow = link_flow(links, link, power, above) if link == best or not links.single else 0.0
            if space.granule:
                flow = min(flow, levelling_flow(links, cell, link, above, space.granule))
            level = np.rint(flow / space.quantum)
        if level != state.level:
            extra, unit = (level - state.level) * space.quantum, space.quantum / links.weight[link]
            state.level, state.high = level, ((level + 1) * unit) ** (1 / links.b)
            state.low = (max(level - 1, 0.0) * unit) ** (1 / links.b)
            here.went += extra
            space.cells[target].came += extra * links.gain[link]
            _renew(links, storm, space, target, period, now)
    here.went = np.rint(here.went / space.quantum) * space.quantum
    _renew(links, storm, space, cell, period, now)


@inner
def _renew(links: Links, storm: Storm, space: _Space, cell: int, period: int, now: float) -> None:
    """Take up new rates, and reschedule the cell and the neighbours that feel its surface."""
    here = space.cells[cell]
    _catch_up(here, now)
    if cell == links.area.size:
        here.rate = here.came
        return
    supply = max(storm.rates[period, storm.zone[cell]] + here.came, 0.0)
    standing = here.depth > 0 and here.capacity < math.inf
    here.soaking = here.capacity if standing else min(supply, here.capacity)
    here.rate = supply - here.went - here.soaking
    start = links.first[cell]
    for link in range(start - 1, links.first[cell + 1] if links.surface else start):
        each = cell if link < start else links.target[link]
        if each < links.area.size:
            _schedule(links, space, each, now, storm.ends[period] - now)


@inner
def _schedule(links: Links, space: _Space, cell: int, now: float, horizon: float) -> None:
    here, wait = space.cells[cell], math.inf
    _catch_up(here, now)
    here.link = 0
    for link in range(links.first[cell], links.first[cell + 1]):
        state, until, change = space.levels[link], math.inf, 0
        if links.surface:
            until, change = _crossing(links, space, cell, link, now, horizon)
        elif here.rate > 0:
            until, change = (state.high - here.depth) / here.rate, 1
        elif here.rate < 0 and state.level:
            until, change = (state.low - here.depth) / here.rate, -1
        if until < wait:
            wait, here.link, here.change = until, link, change
    due = now + max(wait, 0.0)
    if space.granule:
        tick = max(np.ceil(due / space.granule - 1e-9), np.floor(now / space.granule + 1e-9) + 1)
        # A cell that waits for this very tick must not lose its turn to a neighbour's news.
        due = now if space.due[cell] == now else tick * space.granule
    # These two are never put off, so that no depth falls below zero.
    if here.rate < 0:
        dry = now - here.depth / here.rate
        if dry <= due:
            due, here.link = dry, _RUNS_DRY
    if here.soaking > 0:
        tight = now + max(here.capacity_until - here.soaked, 0.0) / here.soaking
        if tight < due:
            due, here.link = tight, _SOIL_TIGHTENS
    if due != space.due[cell]:
        space.due[cell] = due
        node = (space.due.size + cell) >> 1
        while node:
            left, right = space.earliest[2 * node], space.earliest[2 * node + 1]
            winner = left if space.due[left] <= space.due[right] else right
            if winner == space.earliest[node] and winner != cell:
                break
            space.earliest[node], node = winner, node >> 1


@inner
def _crossing(
    links: Links, space: _Space, cell: int, link: int, now: float, horizon: float
) -> tuple[float, int]:
    """When, and which way, a link under a sloping surface next changes its level.

    Head and depth are straight lines in time, so the flow rises to one peak and falls again.
    """
    here, there, level = (
        space.cells[cell],
        space.cells[links.target[link]],
        space.levels[link].level,
    )
    above, parting = here.depth - _depth_at(there, now), here.rate - there.rate
    head, rising = links.drop[link] + above, parting
    if links.target[link] == links.area.size:
        head, rising = 1.0, 0.0
    peak = horizon if rising >= 0 and here.rate >= 0 else 0.0
    if rising * here.rate < 0:
        top = links.a * rising * here.depth + links.b * here.rate * head
        peak = min(max(-top / ((links.a + links.b) * rising * here.rate), 0.0), horizon)

    def flow(wait: float) -> float:
        power = max(here.depth + here.rate * wait, 0.0) ** links.b
        return link_flow(links, link, power, above + parting * wait)

    # Where one link carries all, another takes over on passing it by a quantum.
    goal = (here.went if links.single else level * space.quantum) + space.quantum
    early, late, change = 0.0, peak, 1
    if flow(peak) < goal:
        early, late, change, goal = peak, horizon, -1, (level - 1) * space.quantum
        if level == 0 or flow(horizon) > goal:
            return math.inf, 0
    while late - early > 1e-6 * late + 1e-13 + space.granule / 8:
        middle = (early + late) / 2
        crossed = flow(middle) >= goal if change > 0 else flow(middle) <= goal
        early, late = (early, middle) if crossed else (middle, late)
    return late, change
