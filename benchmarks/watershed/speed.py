"""Error against processor time on 100 by 100 cells, for the four solvers and for Landlab."""

import argparse
import statistics

import matplotlib.pyplot as plt
from threadpoolctl import threadpool_limits

from benchmarks.watershed import peer
from benchmarks.watershed.cases import STORM, gap, table, timed, valley
from calibrant.sim.watershed import Adaptive, FixedStep, Quantized, Watershed

STEPS = (0.0025, 0.00125, 0.0005)  # 0.0033 is unstable
TOLERANCES = (0.1, 0.03, 0.02, 0.015, 0.01, 0.003, 0.001, 0.0003)
SOLVERS = {
    "adaptive (default)": [Adaptive(tolerance) for tolerance in TOLERANCES],
    "fixed step, DM": [FixedStep(step) for step in STEPS],
    "quantized, QM(D)": [Quantized(quantum) for quantum in (50, 15, 5, 2)],
    "granulized, QM(D, d)": [
        Quantized(*pair) for pair in ((50, 0.002), (15, 0.002), (5, 0.002), (2, 0.0005))
    ],
}
TERRAIN = valley(100)


def ours(solver):
    return Watershed(TERRAIN, 0.1).simulate(STORM, 3, solver=solver).m3_per_s


def beside_landlab(reference, pairs=7):
    """Its longest stable step against our loosest tolerance that is as good, and our default."""
    error = gap(peer.explicit(TERRAIN, 0.1, STEPS[0])(), reference)
    equal = next(s for s in map(Adaptive, TOLERANCES) if gap(ours(s), reference) <= error)
    for solver in (equal, Adaptive()):
        times = [
            (timed(peer.explicit(TERRAIN, 0.1, STEPS[0]))[0], timed(ours, solver)[0])
            for _ in range(pairs)
        ]
        theirs, own = map(statistics.median, zip(*times, strict=True))
        yield [
            f"`{solver}`",
            f"{own:.3f} s, {gap(ours(solver), reference):.2%}",
            f"{theirs:.2f} s, {error:.2%}",
            f"{theirs / own:.0f}",
        ]


def curves(reference):
    found = {}
    for name, solvers in SOLVERS.items():
        Watershed(valley(3)).simulate(STORM, solver=solvers[0])  # to load the compiled code
        runs = [timed(ours, solver) for solver in solvers]
        found[name] = [(seconds, 100 * gap(flow, reference)) for seconds, flow in runs]
    runs = [timed(peer.explicit(TERRAIN, 0.1, step)) for step in STEPS]
    found["Landlab, explicit"] = [(seconds, 100 * gap(flow, reference)) for seconds, flow in runs]
    return found


def draw(found, path):
    _, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
    colours = ("#1b6ca8", "#2a9070", "#8a56a8", "#c9771a", "#5f6f7e")
    for (name, points), colour, marker in zip(found.items(), colours, "os^vx", strict=True):
        axes.loglog(*zip(*points, strict=True), marker=marker, ms=4, color=colour, label=name)
    axes.set(xlabel="processor time, s", ylabel="largest error, % of the peak")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#edf0f3")
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    plt.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="watershed-solvers.png")
    path = parser.parse_args().plot
    with threadpool_limits(1):
        exact = ours(Adaptive(1e-6))
        table(["solver", "ours", "Landlab", "ratio"], beside_landlab(exact))
        draw(measured := curves(exact), path)
        cells = (
            [name, *(f"{s:.3f} s, {e:.2f}%" for s, e in points)]
            for name, points in measured.items()
        )
        table(["solver", "time and error"], ([name, "; ".join(rest)] for name, *rest in cells))
