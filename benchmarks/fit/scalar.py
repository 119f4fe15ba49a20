"""The share of BBOB's 51 targets, 1e2 to 1e-8, that are reached in 100 n runs of a scalar loss."""

import contextlib
import math
import warnings

import numpy as np

from benchmarks.fit.solvers import calibrate
from benchmarks.fit.suites import bbob
from benchmarks.fit.table import header, kept, parser_for, row

TARGETS = np.logspace(2, -8, 51)
RUNS_PER_PARAMETER = 100


class Spent(BaseException):
    """The budget is."""


def lq_cma_es(case, seed, budget):
    """Hansen (2019), with restarts, from a random start in [-4, 4] and a step size of 2."""
    import cma

    rng, losses = np.random.default_rng(seed), []

    def loss(x):
        losses.append(case.simulate(x))
        if len(losses) >= budget or losses[-1] - case.best < TARGETS[-1]:
            raise Spent
        return losses[-1]

    with contextlib.suppress(Spent), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"verbose": -9, "seed": seed}
        cma.fmin_lq_surr2(
            loss, lambda: rng.uniform(-4, 4, len(case.bounds)), 2, options, restarts=9
        )
    return min(losses, default=math.inf)


def share(solver, function, instance, dimension):
    case, budget = bbob(function, instance, dimension), RUNS_PER_PARAMETER * dimension
    seed = 100 * instance + function
    if solver == "lq-CMA-ES":
        lowest = lq_cma_es(case, seed, budget)
    else:
        lowest = calibrate(case, seed, method=solver, max_runs=budget).loss
    return float(np.mean(lowest - case.best <= TARGETS))


if __name__ == "__main__":
    parser = parser_for(__doc__, ["auto", "lq-CMA-ES"])
    parser.add_argument("--instances", type=int, nargs="+", default=[2, 3, 4, 5, 6])
    parser.add_argument("--dimensions", type=int, nargs="+", default=[2, 5, 10])
    options = parser.parse_args()
    header("share of targets", *(f"{n}-D" for n in options.dimensions))
    for solver in options.solvers:
        cells = []
        for n in options.dimensions:
            cases = [(f, instance, n) for f in range(1, 25) for instance in options.instances]
            cells.append(np.mean([kept(options, share, solver, *case) for case in cases]))
        row(solver, *(f"{cell:.3f}" for cell in cells))
