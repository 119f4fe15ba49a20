"""Time and peak memory as the runs, and the outputs of each, grow; and the cost of resuming.

Each study runs in a process of its own, stored on disk. Growth is the peak resident memory above
that of a study of 100 runs in the same process.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import calibrant as cb

CASES = [(100_000, 10), (1_000_000, 10), (5_000, 10_000)]


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def study(store: Path, runs: int, outputs: int) -> tuple[float, float]:
    t = np.linspace(0, 1, outputs)

    def fit(budget: int, path: Path) -> None:
        bounds = {"a": (0, 5), "b": (0, 5), "c": (0, 5)}
        cb.calibrate(
            lambda a, b, c: a * t + (b + c),
            bounds,
            2 * t,
            method="monte-carlo",
            max_runs=budget,
            store=path,
        )

    fit(100, store.with_name("short.db"))
    before, started = peak_megabytes(), time.perf_counter()
    fit(runs, store)
    return time.perf_counter() - started, peak_megabytes() - before


def main() -> None:
    print(
        "     runs  outputs  seconds  µs a run  growth MB  store MB  resume / make  its growth MB"
    )
    for runs, outputs in CASES:
        with (
            tempfile.TemporaryDirectory() as folder,
            multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
        ):
            store = Path(folder, "runs.db")
            made, growth = pool.apply(study, (store, runs, outputs))
            resumed, resume_growth = pool.apply(study, (store, runs, outputs))
            print(
                f"{runs:9,} {outputs:8,} {made:8.1f} {made / runs * 1e6:9.0f} {growth:10.1f} "
                f"{store.stat().st_size / 1e6:9.0f} {resumed / made:14.2f} {resume_growth:14.1f}"
            )


if __name__ == "__main__":
    main()
