"""The trapezoidal rule, swept downhill, with steps that follow the error.

A cell's inflow is known once those above it are done, so each step is one equation a cell and is
stable at any length. What a cell passes on is what its balance leaves over, so no water is lost.
"""

import math
from typing import Any

import numpy as np

from calibrant.series import Array
from calibrant.sim.watershed.compiled import compiled, inner
from calibrant.sim.watershed.solvers.laws import MANNING_EXPONENT, Links, Storm, infiltration
from calibrant.sim.watershed.solvers.solver import (
    Solution,
    new_log,
    rain_volume,
    resampled,
    unsigned,
)

# `root` is the depth's cube root, or its logarithm. `trend` is the net inflow over the last step.
_CELL = np.dtype([(name, float) for name in ("depth", "flow", "root", "soaked", "trend")])
_CLOCK = np.dtype(
    [(name, float) for name in ("now", "step", "last", "outflow", "most_stored", "most_held")]
    + [(name, np.intp) for name in ("period", "side")]
)
_GAUGE = np.dtype([(name, float) for name in ("flow", "trend", "peak")])

# A little more than a half, which damps the ringing of cells that empty many times in a step.
_NEW_WEIGHT = 0.51
_FIRST_STEP, _LEAST_STEP = 2.0**-8, 2.0**-20
_DRY = 1e-12
# An error in the depths is carried downhill, and adds to those of later steps.
_CARRIED = 1.5


def solve(links: Links, storm: Storm, hours: Array, tolerance: float) -> Solution:
    """Simulate to the end of the storm's last period."""
    count = links.area.size
    cells, clock = np.zeros((2, count), _CELL), np.zeros(1, _CLOCK)
    gauges, clock["step"] = np.zeros(storm.gauges.size + 1, _GAUGE), _FIRST_STEP
    # An error is a share of the most water so far, but the first drops are not worth resolving.
    clock["most_held"] = 1e-5 * rain_volume(storm, links.area) / math.sqrt(links.area.sum())
    clock["most_stored"] = 1e-5 * rain_volume(storm, links.area)
    total = np.add.reduceat(links.weight, links.first[:-1])
    share = links.weight * links.gain / np.repeat(total, np.diff(links.first))
    inflow, peak, log = np.zeros(count + 1), np.zeros(count), new_log(storm)
    parts = [log[:1].copy()]
    links, storm = unsigned(links, storm)
    while clock["period"][0] < storm.ends.size:
        rows = _advance(
            links, storm, total, share, cells, inflow, peak, gauges, clock, log, tolerance
        )
        parts.append(log[:rows].copy())
    last, steps = cells[clock["side"][0]], np.concatenate(parts)
    return Solution(
        resampled(steps, hours, storm.ends),
        last["depth"],
        np.maximum(peak, last["depth"]),
        last["soaked"],
        float(clock["outflow"][0]),
        len(steps) - 1,
    )


@compiled
def _advance(
    links: Links,
    storm: Storm,
    total: Array,
    share: Array,
    cells: Any,
    inflow: Array,
    peak: Array,
    gauges: Any,
    clocks: Any,
    log: Array,
    tolerance: float,
) -> int:
    """Take steps until the log is full or the storm over, and return how many."""
    clock, row = clocks[0], 0
    while row < len(log) and clock.period < storm.ends.size:
        end = storm.ends[clock.period]
        pieces = math.ceil((end - clock.now) / clock.step - 1e-9)
        step = (end - clock.now) / max(pieces, 1)
        old, new = cells[clock.side], cells[1 - clock.side]
        bent, held, stored, log[row, 1] = _sweep(
            links, storm, total, share, old, new, inflow, peak, clock.period, step
        )
        for gauge in range(storm.gauges.size):
            cell = storm.gauges[gauge]
            log[row, gauge + 2] = new[cell].flow * links.area[cell]

        # The error is judged by how far the stores and the flows bend away from straight lines,
        # beside their peaks. Until a flow has peaked, the water in store hints at what is to come.
        reach = step * step / (step + min(clock.last, step))
        most_stored, most_held = max(stored, clock.most_stored), max(held, clock.most_held)
        error = _CARRIED * bent * reach / (most_held + _DRY)
        to_come = most_stored / storm.ends[-1] * (1 - (clock.now + step) / storm.ends[-1]) ** 2
        for index in range(gauges.size):
            past, flow = gauges[index], log[row, index + 1]
            scale = max(flow, past.peak, to_come) + _DRY
            bend = abs((flow - past.flow) / step - past.trend) * reach
            error = max(error, bend / scale)
        again = error > 2 * tolerance and clock.step > _LEAST_STEP
        clock.step = _next_step(step, clock.step, error / tolerance)
        if again:
            continue

        for index in range(gauges.size):
            past, flow = gauges[index], log[row, index + 1]
            past.trend = (flow - past.flow) / step
            past.flow, past.peak = flow, max(flow, past.peak)
        clock.outflow += inflow[-1]
        clock.now = log[row, 0] = clock.now + step if pieces > 1 else end
        clock.period += pieces <= 1
        clock.side, clock.last = 1 - clock.side, step
        clock.most_stored, clock.most_held = most_stored, most_held
        row += 1
    return row


@inner
def _next_step(taken: float, allowed: float, error: float) -> float:
    """A power of 2^(1/3): a slight change of a parameter then leaves the steps as they were."""
    wanted = min(taken * max(0.9 / math.sqrt(error + 1e-30), 0.2), 2.01 * allowed)
    step: float = 2.0 ** (math.floor(3 * math.log2(wanted)) / 3)
    return step if step > _LEAST_STEP else _LEAST_STEP


@inner
def _sweep(
    links: Links,
    storm: Storm,
    total: Array,
    share: Array,
    old: Any,
    new: Any,
    inflow: Array,
    peak: Array,
    period: int,
    step: float,
) -> tuple[float, float, float, float]:
    """One step. Returns the change of the trends, the depths, the storage and the outlet's flow.

    The first two are roots of summed squares, in which a front in one narrow stream still shows.
    """
    bent = held = stored = leaving = inflow[-1] = 0.0
    beyond, early, late = links.area.size, (1 - _NEW_WEIGHT) * step, _NEW_WEIGHT * step
    per_step, rates = 1 / step, storm.rates[period]
    for cell in storm.cells:
        was, now = old[cell], new[cell]
        arriving, inflow[cell] = inflow[cell], 0.0
        supply = arriving + rates[storm.zone[cell]] * step
        water, taken = was.depth + supply, 0.0
        if storm.conductivity[cell] > 0:
            taken = infiltration(
                was.soaked, storm.conductivity[cell], storm.suction[cell], was.depth, supply, step
            )
            water -= taken
        rest = water - early * was.flow
        if rest < _DRY:
            root = depth = flow = 0.0
        else:
            root, depth, power = _balance(rest, late * total[cell], links.b, was.root)
            depth, flow = min(depth, rest), total[cell] * power
        passed = water - depth
        for link in range(links.first[cell], links.first[cell + 1]):
            inflow[links.target[link]] += passed * share[link]
            if links.target[link] == beyond:
                leaving += flow * share[link]
        now.depth, now.flow, now.root, now.soaked = depth, flow, root, was.soaked + taken
        now.trend = (arriving - passed) * per_step
        bent += (now.trend - was.trend) ** 2 * links.area[cell]
        held += depth * depth * links.area[cell]
        stored += depth * links.area[cell]
        peak[cell] = max(peak[cell], was.depth)
    return math.sqrt(bent), math.sqrt(held), stored, leaving


@inner
def _balance(rest: float, k: float, b: float, root: float) -> tuple[float, float, float]:
    """Solve R + k R^b = rest, starting from the last root. Returns the root, R and R^b."""
    if b == MANNING_EXPONENT:
        # In u = R^(1/3) this is a polynomial, and Halley's method needs no powers.
        if not 0.2 * rest < root * root * root * (1 + k * root * root) < 5 * rest:
            root = min(rest ** (1 / 3), (rest / k) ** 0.2)
        for _ in range(50):
            square = root * root
            drained = k * square
            held = root * square * (1 + drained)
            slope, curve = square * (3 + 5 * drained), root * (3 + 10 * drained)
            change = (held - rest) * slope / (slope * slope - (held - rest) * curve)
            root -= change
            if abs(change) < 0.01 * root:
                break
        return root, root * root * root, (root * root) ** 2 * root
    # In logarithms it is convex and nearly straight, for any b.
    for _ in range(50):
        depth, drained = math.exp(root), k * math.exp(b * root)
        change = math.log((depth + drained) / rest) * (depth + drained) / (depth + b * drained)
        root -= change
        if abs(change) < 1e-3:
            break
    return root, math.exp(root), math.exp(b * root)
