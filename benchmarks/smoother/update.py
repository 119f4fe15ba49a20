"""The CPU time and peak memory of one localised update, each size in a process of its own.

Usage: python -m benchmarks.smoother.update
"""

import multiprocessing
import time

import numpy as np

from benchmarks.scale import peak_megabytes
from calibrant.numerics.ensemble_update import OutputSpectrum, ensemble_step, untapered_components

SIZES = [
    (100_000, 10_000, 100),
    (50_000, 10_000, 100),
    (200_000, 10_000, 100),
    (100_000, 5_000, 100),
    (100_000, 20_000, 100),
    (100_000, 10_000, 50),
    (100_000, 10_000, 200),
]


def measure(parameters: int, observations: int, count: int) -> tuple[float, float]:
    """Outputs with a flat spectrum are the dearest, as every component is tapered."""
    rng = np.random.default_rng(0)
    members = rng.normal(size=(count, parameters))
    outputs = 5 * members[:, rng.choice(parameters, observations, replace=False)]
    innovations = rng.normal(size=outputs.shape) - outputs
    started = time.process_time()
    spectrum = OutputSpectrum.of(outputs)
    members += ensemble_step(members, spectrum, innovations, 2, untapered_components(spectrum, 0))
    return time.process_time() - started, peak_megabytes()


def main() -> None:
    print("| parameters | observations | members | CPU s | peak MB |\n" + "| --- " * 5 + "|")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for size in SIZES:
            seconds, megabytes = pool.apply(measure, size)
            cells = " | ".join(f"{each:,}" for each in size)
            print(f"| {cells} | {seconds:.1f} | {megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main()
