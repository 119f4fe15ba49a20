"""What `auto` costs after an edit to a finished study, against the same study from nothing.

    python -m benchmarks.warm_start [SEEDS] [CASE ...]

Each seed edits another parameter. A study has reached the new best fit once its loss is within
0.1% of the lower of the two final ones. Every call of the model counts, checks included.
"""

import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

import calibrant as cb
from benchmarks.fit import harder, problems
from calibrant.methods.optimise import auto

TOLERANCE = 1e-3
TIMES = np.arange(30.0)


def wave(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2] * np.sin(x[3] * TIMES) + x[4]


BOUNDS = [(0, 10), (0.01, 2), (0, 3), (0.1, 1), (0, 1)]
WAVE = harder.synthetic("decay and wave", BOUNDS, wave, [4, 0.2, 1, 0.5, 0.3], 0.02)
CASES = {case.name: case for case in [WAVE, *problems.MAIN]}


class Auto(auto.Auto):
    """Stands for an earlier release: the same name, and other runs."""

    def search(self, problem, evaluator, rng):
        return super().search(problem, evaluator, np.random.default_rng(rng.integers(2**32)))


class Counted:
    """Gives the case's outputs as two targets, the even and the odd ones, and counts its calls."""

    calls = 0

    def __init__(self, name):
        self.name = name

    def __call__(self, **values):
        Counted.calls += 1
        y = CASES[self.name].simulate(np.array([values[f"x{i}"] for i in range(len(values))]))
        return {"even": y[::2], "odd": y[1::2]}


def fit(case, parameters, seed, store=None, targets=("even", "odd"), method="auto"):
    """The result, and how many calls it took."""
    observed = {"even": case.observed[::2], "odd": case.observed[1::2]}
    before = Counted.calls
    result = cb.calibrate(
        Counted(case.name), parameters, {name: observed[name] for name in targets}, method=method,
        seed=seed, store=store, version="1",
    )  # fmt: skip
    return result, Counted.calls - before


def situations(case, seed):
    """By name: the keywords of the study before the edit, and the parameters after it."""
    full = {f"x{i}": bounds for i, bounds in enumerate(case.bounds)}
    name = list(full)[seed % len(full)]
    (low, high), best = full[name], fit(case, full, seed)[0].best[name]
    is_high = best > (low + high) / 2
    near = best + 0.1 * (
        min(abs(best), best - low) * -1 if is_high else min(abs(best), high - best)
    )
    cut = (low, near) if is_high else (near, high)  # the best fit lies just beyond
    return {
        "a bound widened": ({"parameters": full | {name: cut}}, full),
        "a constant freed": ({"parameters": full | {name: near}}, full),
        "a parameter fixed": ({"parameters": full}, full | {name: near}),
        "a target added": ({"parameters": full, "targets": ("even",)}, full),
        "a new release": ({"parameters": full, "method": Auto()}, full),
    }


def runs_to_reach(result, calls, level):
    """Calls outside the table of runs, such as a verification, are counted as the first."""
    later = len(result.runs) - 1 - int((result.runs.loss <= level).argmax())
    return max(0, calls - later) if result.loss <= level else np.inf


def compare(case, seed):
    colds = {}
    for name, (before, after) in situations(case, seed).items():
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder, "runs.db")
            fit(case, seed=seed, store=store, **before)
            warm = fit(case, after, seed, store)
            cold = colds[str(after)] = colds.get(str(after)) or fit(case, after, seed)
            level = min(warm[0].loss, cold[0].loss) * (1 + TOLERANCE)
            yield name, (runs_to_reach(*warm, level), runs_to_reach(*cold, level), warm[1], cold[1])


def main(seeds=3, *names):
    rows = defaultdict(list)
    for case in [CASES[name] for name in names] or CASES.values():
        for seed in range(1, int(seeds) + 1):
            found = dict(compare(case, seed))
            print(case.name, seed, *("{:.0f}/{:.0f} {}/{} |".format(*x) for x in found.values()))
            for name, counts in found.items():
                rows[name].append(counts)
    print(
        "\n| after | best fit reached, warm; cold | runs to reach it | runs to stop | under 1/3 |"
    )
    print("| --- | --- | --- | --- | --- |")
    for name, counts in rows.items():
        warm_reach, cold_reach, warm_stop, cold_stop = np.array(counts).T
        both = np.isfinite(warm_reach + cold_reach)
        print(
            f"| {name} | {np.isfinite(warm_reach).sum()}; {np.isfinite(cold_reach).sum()} of "
            f"{len(counts)} | {np.median(warm_reach[both] / cold_reach[both]):.2f} | "
            f"{np.median(warm_stop / cold_stop):.2f} | {(warm_stop < cold_stop / 3).sum()} |"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
