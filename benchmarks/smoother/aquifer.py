"""How often the 90% intervals hold the true forecasts, on the nonlinear `aquifer` example.

Each synthetic truth is a draw of the prior, made here by a Cholesky factor.

Usage: python -m benchmarks.smoother.aquifer [--truths 50] [--runs 300] [--sd 0.4] [--sigma 0.1]
"""

import argparse
import runpy

import numpy as np
from scipy.spatial.distance import cdist

import calibrant as cb
from calibrant.cli.scaffold import EXAMPLES

SHAPE, LENGTH, RATE = (20, 30), 8, 600.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=50)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--sd", type=float, default=0.4, help="Of the prior, in log10.")
    parser.add_argument("--sigma", type=float, default=0.1, help="Of the heads' noise, in m.")
    given = parser.parse_args()
    simulate = runpy.run_path(str(EXAMPLES / "aquifer" / "aquifer.py"))["simulate"]
    cells = np.indices(SHAPE).reshape(2, -1).T
    factor = np.linalg.cholesky(np.exp(-cdist(cells, cells) / LENGTH))
    correlation = {"model": "exponential", "length": LENGTH}
    k = cb.Parameter(shape=SHAPE, scale="log", start=10, sd=given.sd, correlation=correlation)
    inside, narrowing, phis, warned = [], [], [], 0
    for seed in range(given.truths):
        rng = np.random.default_rng([11, seed])
        field = 10 ** (1 + given.sd * factor @ rng.normal(size=len(cells))).reshape(SHAPE)
        truth = simulate(field, rng.uniform(50, 200), RATE)
        heads = rng.normal(truth.pop("heads"), given.sigma)
        result = cb.calibrate(
            lambda k, recharge: simulate(k, recharge, RATE), {"k": k, "recharge": (50, 200)},
            {"heads": heads}, sigma=given.sigma, method="ensemble-smoother", max_runs=given.runs,
            seed=seed,
        )  # fmt: skip
        assert result.forecasts is not None
        assert result.iterations is not None
        table, values = result.forecasts.loc[list(truth)], list(truth.values())
        inside.append((table["lower"] <= values) & (table["upper"] >= values))
        narrowing.append(table["sd"] / table["prior_sd"])
        phis.append(result.iterations["mean"].iloc[-1])
        warned += any("spread" in warning for warning in result.warnings)
    print("| forecast | inside its 90% interval | median sd / prior sd |\n| --- | --- | --- |")
    for name, share, ratio in zip(truth, np.mean(inside, 0), np.median(narrowing, 0), strict=True):
        print(f"| {name} | {share:.0%} | {ratio:.2f} |")
    print(f"Median of the mean phi: {np.median(phis):.1f}, for {heads.size} heads.")
    print(f"The spread was doubted for {warned} of {given.truths} truths.")


if __name__ == "__main__":
    main()
