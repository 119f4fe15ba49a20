"""The two fuzzy examples, run from their study files with several seeds."""

import argparse
import runpy
import tempfile

import numpy as np

import calibrant as cb
from calibrant.cli.scaffold import EXAMPLES

HALF_LENGTHS = (0.25, 0.5, 1.0, 2.0)


def fit(study: str, seed: int) -> tuple[int, dict]:
    with tempfile.TemporaryDirectory() as out:
        result = cb.run(EXAMPLES / study, workers=1, seed=seed, out=out)
        return len(result.runs), result.best


def pendulum(seeds: range) -> None:
    pole = runpy.run_path(str(EXAMPLES / "pendulum/pole.py"))
    for seed in seeds:
        runs, best = fit("pendulum/study.toml", seed)
        slowest = [float(np.max(pole["settling_seconds"](best, m))) for m in HALF_LENGTHS]
        times = ", ".join(f"{s:.2f} s at {m} m" for s, m in zip(slowest, HALF_LENGTHS, strict=True))
        print(f"pendulum, seed {seed}: {runs:,} runs; settles in {times}", flush=True)


def infiltration(seeds: range) -> None:
    soil = runpy.run_path(str(EXAMPLES / "infiltration/runoff.py"))

    def show(name: str, seed: int, runs: int, best: dict) -> None:
        error = soil["fresh_error"](best)
        print(f"{name}, seed {seed}: {runs:,} runs; {error:.3f} h on fresh points", flush=True)

    bounds = {name: parameter.bounds for name, parameter in soil["SYSTEM"].parameters().items()}
    exact = soil["exact_hours"](soil["DEPTHS"])
    for seed in seeds:
        show("auto", seed, *fit("infiltration/study.toml", seed))
        result = cb.calibrate(
            soil["hours"], bounds, exact, metric="max-error", threshold=0.29, seed=seed
        )
        show("auto from bounds alone", seed, len(result.runs), result.best)
    for seed in seeds:
        show("distributed-genetic", seed, *fit("infiltration/genetic.toml", seed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(1, parser.parse_args().seeds + 1)
    pendulum(seeds)
    infiltration(seeds)


if __name__ == "__main__":
    main()
