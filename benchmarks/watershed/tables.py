"""Our figures beside the tables of Zeigler and Moon (1997), which are in brackets.

They fitted to KINEROS, whose grid smooths the wave. We fit to the exact wave.
"""

import argparse
import statistics

import numpy as np

import calibrant as cb
from benchmarks.watershed.cases import (
    STORM,
    gap,
    hillslope,
    kinematic_wave,
    mm_per_h,
    plane,
    table,
    timed,
    valley,
)
from calibrant.sim.watershed import Adaptive, FixedStep, Quantized, Rain, Watershed, upstream_first

SLOPES = (0.01, 0.05, 0.1)
LAW = {"slope_exponent": 0.48, "depth_exponent": 1.62}
RULES = ("report", "storage", "fitted")
TABLE_1 = {
    10: (336.9, 0.52, 1.74, 1.3),
    20: (285.1, 0.5, 1.74, 0.73),
    50: (376.7, 0.48, 1.62, 0.48),
}
TABLE_2 = {
    1: (659.0, 4.3), 2: (538.3, 3.33), 4: (466.9, 2.52), 8: (419.7, 1.71), 16: (396.7, 1.03),
    32: (381.3, 0.44), 64: (369.5, 0.52),
}  # fmt: skip
TABLES_4_AND_5 = {4: (508, 352), 8: (11_589, 630), 16: (60_200, 920), 32: (312_239, 1_215)}
TABLES_6_TO_8 = {
    64: (0.5, 0.6), 32: (1.23, 1.42), 16: (2.26, 2.72), 8: (3.7, 4.28), 4: (5.42, 6.28),
    2: (7.42, 8.78), 1: (9.84, 10.44),
}  # fmt: skip
TABLE_9 = {128: 60.1, 64: 26.3, 32: 10.2, 16: 4.0}


def flow_of(model, rain=STORM):
    return mm_per_h(model.simulate(rain, 3, every_minutes=0.6).m3_per_s, model.terrain)


def steps():
    """The experiment of Table 4.3, on our terrain and with C = 4,000, as it states neither."""
    law = {"coefficient": 4000, "slope_exponent": 1, "depth_exponent": 1}
    model, rain = Watershed(valley(30), water_surface=True, **law), Rain([0, 600], [50, 0])
    solvers = {"DM(0.001)": FixedStep(0.001), "DM(0.01)": FixedStep(0.01)}
    solvers |= {f"QM(1, {d})": Quantized(1, d) for d in (0.01, 0.001)} | {"default": Adaptive()}
    exact = model.simulate(rain, 20, solver=FixedStep(2e-4)).m3_per_s

    def row(name, solver):
        model.simulate(rain, 0.01, solver=solver)  # to load the compiled code
        seconds, runoff = timed(model.simulate, rain, 20, solver=solver)
        return [name, f"{seconds:.2f}", f"{gap(runoff.m3_per_s, exact):.2%}"]

    table(["solver", "s", "error"], (row(*each) for each in solvers.items()))


def fit_planes(cells, **parameters):
    planes = [plane(cells, slope) for slope in SLOPES]
    exact = np.concatenate([kinematic_wave(np.arange(301) / 100, slope, 0.1) for slope in SLOPES])

    def model(**law):
        return np.concatenate([flow_of(Watershed(terrain, **law)) for terrain in planes])

    parameters = {"coefficient": (1, 10_000)} | parameters
    return cb.calibrate(model, parameters, exact, metric="max-error", max_runs=400, seed=1)


def planes():
    def row(cells, published, **parameters):
        result = fit_planes(cells, **parameters)
        pairs = zip([*result.best.values(), result.loss], published, strict=True)
        return [cells, *(f"{own:.3g} ({theirs})" for own, theirs in pairs), len(result.runs)]

    exponents = {"slope_exponent": (0, 3), "depth_exponent": (0.1, 3)}
    table(
        ["cells", "C", "a", "b", "error", "runs"], (row(*c, **exponents) for c in TABLE_1.items())
    )
    table(["cells", "C", "error", "runs"], (row(*case, **LAW) for case in TABLE_2.items()))


def fit_cells(cells, seed):
    """Runs until every record is within 1.5 mm/h: cell by cell, and all cells at once."""
    rng = np.random.default_rng(seed)
    terrain = hillslope(rng.uniform(0.01, 0.1, cells))
    gauges = {f"q{i}": (0, i) for i in range(cells)}
    places = {f"c{i}": (0, i) for i in range(cells)}

    def model(**c):
        slope = Watershed(terrain, coefficient=[c[name] for name in places], **LAW)
        flows = slope.simulate(STORM, 3, every_minutes=2, gauges=gauges).gauges
        return {name: flows[name].to_numpy() * 9000 / (i + 1) for i, name in enumerate(gauges)}

    observed = model(**dict(zip(places, rng.uniform(50, 3500, cells), strict=True)))
    parameters = dict.fromkeys(places, cb.Parameter(50, 3500, scale="log"))
    stages = upstream_first(Watershed(terrain), gauges, places, threshold=1.5, max_runs=40)
    found = []
    for method in (stages, {"threshold": 1.5, "max_runs": 1000}):
        result = cb.calibrate(
            model, parameters, observed, metric="max-error", loss={"combine": "maximum"},
            method=method, seed=seed,
        )  # fmt: skip
        flows = model(**result.best)
        found += [
            result.to_dict()["runs"],
            max(np.abs(flows[n] - observed[n]).max() for n in gauges),
        ]
    return found


def incremental():
    def row(cells, published):
        fits = np.array([fit_cells(cells, seed) for seed in range(3)])
        runs, errors = np.median(fits[:, ::2], axis=0), fits[:, 1::2].max(axis=0)
        return [
            cells,
            *(f"{runs[0]:.0f} ({published[1]:,})", f"{errors[0]:.2f}"),
            *(f"{runs[1]:.0f} ({published[0]:,})", f"{errors[1]:.2f}"),
        ]

    header = ["cells", "runs, cell by cell", "worst error", "runs, all at once", "worst error"]
    table(header, (row(*case) for case in TABLES_4_AND_5.items()))


def errors_of(fine, side):
    """By each rule; and by the last, under a storm that it was not fitted to."""
    coarse = [fine.coarsened(side, rule, STORM if rule == "fitted" else None) for rule in RULES]
    other = Rain([0, 30, 60, 90], [10, 45, 20, 0])
    cases = [*((model, STORM) for model in coarse), (coarse[1], other), (coarse[2], other)]
    return [np.abs(flow_of(model, rain) - flow_of(fine, rain)).max() for model, rain in cases]


def aggregation():
    rng = np.random.default_rng(0)
    rules = [*RULES, "storage, other storm", "fitted, other storm"]
    bases = [
        Watershed(
            hillslope(rng.uniform(0.01, 0.1, 128)), coefficient=rng.uniform(60, 3500, 128), **LAW
        )
        for _ in range(11)
    ]

    def medians(models, side):
        return [f"{e:.2f}" for e in np.median([errors_of(model, side) for model in models], axis=0)]

    table(
        ["cells", "published", *rules],
        ([n, f"{a} to {b}", *medians(bases, 128 // n)] for n, (a, b) in TABLES_6_TO_8.items()),
    )
    models = {cells: bases[0].coarsened(128 // cells) for cells in TABLE_9}
    rounds = [{n: timed(flow_of, model)[0] for n, model in models.items()} for _ in range(51)]
    times = {n: statistics.median(each[n] for each in rounds) for n in models}
    table(
        ["cells", "ms", "times faster"],
        (
            [n, f"{1000 * times[n]:.2f}", f"{times[128] / times[n]:.1f} ({TABLE_9[128] / s:.1f})"]
            for n, s in TABLE_9.items()
        ),
    )
    grids = [Watershed(valley(64, seed), rng.uniform(0.02, 0.3, (64, 64))) for seed in range(3)]
    table(
        ["cells", *rules], ([f"{64 // s} x {64 // s}", *medians(grids, s)] for s in (2, 4, 8, 16))
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (steps, planes, incremental, aggregation)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    for name in [only] if (only := parser.parse_args().only) else parts:
        parts[name]()
