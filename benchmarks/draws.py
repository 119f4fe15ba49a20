"""The peak memory of `abc-rejection` on a vectorized model, up to and including its result.

Usage: python -m benchmarks.draws [--runs 1000000] [--outputs 10] [--store]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from numpy.random import Generator

import calibrant as cb
from benchmarks.scale import peak_megabytes
from calibrant.series import Array


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1_000_000)
    parser.add_argument("--outputs", type=int, default=10)
    parser.add_argument("--store", action="store_true", help="Keep the runs in a file.")
    given = parser.parse_args()
    t = np.linspace(0, 1, given.outputs)

    def line(slope: Array, level: Array, rng: Generator) -> Array:
        return rng.normal(np.outer(slope, t) + level[:, None], 0.3)

    with tempfile.TemporaryDirectory() as folder:
        result = cb.calibrate(
            line, {"slope": (0, 5), "level": (0, 5)}, 2 * t + 1, vectorized=True,
            method="abc-rejection", max_runs=given.runs, seed=1,
            store=Path(folder, "runs.db") if given.store else None,
        )  # fmt: skip
        print(result.posterior, result.checks, sep="\n")
    print(f"{peak_megabytes():.0f} MB at the peak, in {time.process_time():.0f} CPU s")


if __name__ == "__main__":
    main()
