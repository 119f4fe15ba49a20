"""The kinematic wave by the theta method, swept downhill, with adaptive step size.

A cell's inflow is known once those above it are done, so each step is one equation a cell and is
stable at any length. What a cell passes on is what its balance leaves over, so no water is lost.
"""

import math
from typing import Any

import numpy as np

from calibrant.series import Array
from calibrant.sim.watershed.jit import inlined, jit
from calibrant.sim.watershed.solvers.laws import MANNING_EXPONENT, Forcing, Links, infiltration
from calibrant.sim.watershed.solvers.solver import (
    NEGLIGIBLE_STORAGE,
    Solution,
    new_log,
    rain_volume,
    resampled,
    unsigned,
)

# `root` is the depth's cube root, or its logarithm. `trend` is the net inflow over the last step.
_CELL = np.dtype([(name, float) for name in ("depth", "flow", "root", "infiltrated", "trend")])
_CLOCK = np.dtype(
    [(name, float) for name in ("now", "step", "last", "outflow", "max_stored", "max_depth_norm")]
    + [(name, np.intp) for name in ("period", "side")]
)
_GAUGE = np.dtype([(name, float) for name in ("flow", "trend", "peak")])

# All of these are heuristics; benchmarks/watershed/speed.py measures their error against time.
# Just above the trapezoidal rule's 1/2, to damp oscillation in cells that empty within a step.
_THETA = 0.51
_FIRST_STEP, _MIN_STEP = 2.0**-8, 2.0**-20
_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.9, 0.2, 2.01  # of the step-size controller
_DRY = 1e-12
# An error in the depths is carried downhill, and adds to those of later steps.
_ERROR_GROWTH = 1.5


def solve(links: Links, forcing: Forcing, hours: Array, tolerance: float) -> Solution:
    """Simulate to the end of the storm's last period."""
    count = links.area.size
    cells, clock = np.zeros((2, count), _CELL), np.zeros(1, _CLOCK)
    gauges, clock["step"] = np.zeros(forcing.gauges.size + 1, _GAUGE), _FIRST_STEP
    clock["max_depth_norm"] = (
        NEGLIGIBLE_STORAGE * rain_volume(forcing, links.area) / math.sqrt(links.area.sum())
    )
    clock["max_stored"] = NEGLIGIBLE_STORAGE * rain_volume(forcing, links.area)
    total = np.add.reduceat(links.weight, links.first[:-1])
    share = links.weight * links.gain / np.repeat(total, np.diff(links.first))
    inflow, peak, log = np.zeros(count + 1), np.zeros(count), new_log(forcing)
    parts = [log[:1].copy()]
    links, forcing = unsigned(links, forcing)
    while clock["period"][0] < forcing.ends.size:
        rows = _advance(
            links, forcing, total, share, cells, inflow, peak, gauges, clock, log, tolerance
        )
        parts.append(log[:rows].copy())
    last, steps = cells[clock["side"][0]], np.concatenate(parts)
    return Solution(
        resampled(steps, hours, forcing.ends),
        last["depth"],
        np.maximum(peak, last["depth"]),
        last["infiltrated"],
        float(clock["outflow"][0]),
        len(steps) - 1,
    )


@jit
def _advance(
    links: Links,
    forcing: Forcing,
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
    while row < len(log) and clock.period < forcing.ends.size:
        end = forcing.ends[clock.period]
        pieces = math.ceil((end - clock.now) / clock.step - 1e-9)
        step = (end - clock.now) / max(pieces, 1)
        old, new = cells[clock.side], cells[1 - clock.side]
        curvature, depth_norm, stored, log[row, 1] = _sweep(
            links, forcing, total, share, old, new, inflow, peak, clock.period, step
        )
        for gauge in range(forcing.gauges.size):
            cell = forcing.gauges[gauge]
            log[row, gauge + 2] = new[cell].flow * links.area[cell]

        # The error is judged by how far the stores and the flows bend away from straight lines,
        # beside their peaks. Until a flow has peaked, the water in store hints at what is to come.
        reach = step * step / (step + min(clock.last, step))
        max_stored, max_depth_norm = (
            max(stored, clock.max_stored),
            max(depth_norm, clock.max_depth_norm),
        )
        error = _ERROR_GROWTH * curvature * reach / (max_depth_norm + _DRY)
        expected_flow = (
            max_stored / forcing.ends[-1] * (1 - (clock.now + step) / forcing.ends[-1]) ** 2
        )
        for index in range(gauges.size):
            past, flow = gauges[index], log[row, index + 1]
            scale = max(flow, past.peak, expected_flow) + _DRY
            deviation = abs((flow - past.flow) / step - past.trend) * reach
            error = max(error, deviation / scale)
        rejected = error > 2 * tolerance and clock.step > _MIN_STEP
        clock.step = _next_step(step, clock.step, error / tolerance)
        if rejected:
            continue

        for index in range(gauges.size):
            past, flow = gauges[index], log[row, index + 1]
            past.trend = (flow - past.flow) / step
            past.flow, past.peak = flow, max(flow, past.peak)
        clock.outflow += inflow[-1]
        clock.now = log[row, 0] = clock.now + step if pieces > 1 else end
        clock.period += pieces <= 1
        clock.side, clock.last = 1 - clock.side, step
        clock.max_stored, clock.max_depth_norm = max_stored, max_depth_norm
        row += 1
    return row


@inlined
def _next_step(taken: float, allowed: float, error: float) -> float:
    """A power of 2^(1/3): a slight change of a parameter then leaves the steps as they were."""
    wanted = min(
        taken * max(_SAFETY / math.sqrt(error + 1e-30), _MIN_FACTOR), _MAX_FACTOR * allowed
    )
    step: float = 2.0 ** (math.floor(3 * math.log2(wanted)) / 3)
    return step if step > _MIN_STEP else _MIN_STEP


@inlined
def _sweep(
    links: Links,
    forcing: Forcing,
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

    The first two are L2 norms, in which a front in one narrow stream still shows.
    """
    curvature = depth_norm = stored = leaving = inflow[-1] = 0.0
    beyond, early, late = links.area.size, (1 - _THETA) * step, _THETA * step
    per_step, rates = 1 / step, forcing.rates[period]
    for cell in forcing.cells:
        before, now = old[cell], new[cell]
        arriving, inflow[cell] = inflow[cell], 0.0
        supply = arriving + rates[forcing.zone[cell]] * step
        water, infiltrating = before.depth + supply, 0.0
        if forcing.conductivity[cell] > 0:
            infiltrating = infiltration(
                before.infiltrated,
                forcing.conductivity[cell],
                forcing.suction[cell],
                before.depth,
                supply,
                step,
            )
            water -= infiltrating
        rhs = water - early * before.flow
        if rhs < _DRY:
            root = depth = flow = 0.0
        else:
            root, depth, power = _solve_continuity(rhs, late * total[cell], links.b, before.root)
            depth, flow = min(depth, rhs), total[cell] * power
        passed = water - depth
        for link in range(links.first[cell], links.first[cell + 1]):
            inflow[links.target[link]] += passed * share[link]
            if links.target[link] == beyond:
                leaving += flow * share[link]
        now.depth, now.flow, now.root, now.infiltrated = (
            depth,
            flow,
            root,
            before.infiltrated + infiltrating,
        )
        now.trend = (arriving - passed) * per_step
        curvature += (now.trend - before.trend) ** 2 * links.area[cell]
        depth_norm += depth * depth * links.area[cell]
        stored += depth * links.area[cell]
        peak[cell] = max(peak[cell], before.depth)
    return math.sqrt(curvature), math.sqrt(depth_norm), stored, leaving


@inlined
def _solve_continuity(rhs: float, k: float, b: float, root: float) -> tuple[float, float, float]:
    """Solve R + k R^b = rhs, starting from the last root. Returns the root, R and R^b."""
    if b == MANNING_EXPONENT:
        # In u = R^(1/3) this is a polynomial, and Halley's method needs no powers.
        if not 0.2 * rhs < root * root * root * (1 + k * root * root) < 5 * rhs:
            root = min(rhs ** (1 / 3), (rhs / k) ** 0.2)
        for _ in range(50):
            square = root * root
            outflow_term = k * square
            residual = root * square * (1 + outflow_term) - rhs
            slope, curve = square * (3 + 5 * outflow_term), root * (3 + 10 * outflow_term)
            change = residual * slope / (slope * slope - residual * curve)
            root -= change
            if abs(change) < 0.01 * root:
                break
        return root, root * root * root, (root * root) ** 2 * root
    # In logarithms it is convex and nearly straight, for any b.
    for _ in range(50):
        depth, outflow_term = math.exp(root), k * math.exp(b * root)
        change = (
            math.log((depth + outflow_term) / rhs)
            * (depth + outflow_term)
            / (depth + b * outflow_term)
        )
        root -= change
        if abs(change) < 1e-3:
            break
    return root, math.exp(root), math.exp(b * root)
