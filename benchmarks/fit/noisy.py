"""How good the returned point truly is when every output has a random error.

Each solver has 1,000 runs. The figure is the median of the RMSE without noise at the best run's
values, over the best possible, less 1. `auto` is measured with and without being told of the noise.
"""

import contextlib
import warnings
from dataclasses import replace

import numpy as np

from benchmarks.fit.problems import NAMED
from benchmarks.fit.solvers import PEERS, Counter, Done, calibrate
from benchmarks.fit.table import arguments, header, row

BUDGET = 1000
SOLVERS = ["auto", "auto, not told", "pycma"]


def excess(solver, case, size, seed):
    """The true excess, and the runs made."""
    rng, tried = np.random.default_rng(seed), []

    def simulate(x):
        output = case.simulate(x)
        output = output * (1 + size * rng.normal(size=output.size))
        tried.append((np.nan_to_num(case.loss(output), nan=np.inf), x))
        return output

    noisy = replace(case, simulate=simulate, best=0.0)
    if solver in PEERS:
        counter = Counter(noisy, BUDGET)
        with contextlib.suppress(Done), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            while True:
                PEERS[solver](counter, rng)
    else:
        calibrate(noisy, seed, max_runs=BUDGET, stochastic=solver == "auto")
    _, best = min(tried, key=lambda pair: pair[0])
    return case.loss(case.simulate(best)) / case.best - 1, len(tried)


if __name__ == "__main__":
    options = arguments(__doc__, SOLVERS)
    header("true excess (runs)", *options.solvers)
    for name in options.only or ("HYMOD", "SIR", "Rat43", "LynxHare"):
        for size in (0.01, 0.1):
            cells = []
            for solver in options.solvers:
                found = [excess(solver, NAMED[name], size, seed) for seed in range(options.seeds)]
                share, runs = np.median(found, axis=0)
                cells.append(f"{share:.2%} ({runs:.0f})")
            row(f"{name}, {size:.0%} noise", *cells)
