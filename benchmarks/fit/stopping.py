"""Where `auto` stops when it is left alone, and what its own arithmetic costs.

Every run counts, also those for standard errors. The first hit is the run that solves the problem.
"""

import time
from dataclasses import replace

import numpy as np

from benchmarks.fit.problems import MAIN
from benchmarks.fit.solvers import calibrate
from benchmarks.fit.table import chosen, geometric_mean, header, parser_for, row

ONE_MINIMUM = ("HYMOD", "GR4J", "Diode1", "SIR", "Rat43", "BoxBOD")


def left_alone(case, seed, effort="normal"):
    """The first hit (infinite for a miss), the runs in all, and ms a run outside the model."""
    inside, losses = [], []

    def simulate(x):
        began = time.process_time()
        output = case.simulate(x)
        losses.append(case.loss(output))
        inside.append(time.process_time() - began)
        return output

    began = time.process_time()
    calibrate(replace(case, simulate=simulate), seed, effort=effort)
    outside = time.process_time() - began - sum(inside)
    hits = np.flatnonzero(np.array(losses) <= case.target)
    return hits[0] + 1 if hits.size else np.inf, len(losses), 1e3 * outside / len(losses)


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--effort", default="normal")
    options, found = parser.parse_args(), {}
    header("medians", "first hit", "stops at", "solved", "ms a run")
    for case in chosen(MAIN, options):
        found[case.name] = [left_alone(case, seed, options.effort) for seed in range(options.seeds)]
        hit, runs, cost = np.median(found[case.name], axis=0)
        solved = sum(np.isfinite(each[0]) for each in found[case.name])
        row(case.name, f"{hit:.0f}", f"{runs:.0f}", f"{solved}/{options.seeds}", f"{cost:.1f}")
    hits, runs, costs = np.concatenate(list(found.values())).T
    solved = f"{np.isfinite(hits).sum()}/{hits.size}"
    row("geometric mean", "", f"{geometric_mean(runs):.0f}", solved, f"{geometric_mean(costs):.1f}")
    if ratios := [n / hit for name in ONE_MINIMUM for hit, n, _ in found.get(name, ()) if hit <= n]:
        print(f"\nWith one minimum it stops at {geometric_mean(ratios):.1f} times the first hit.")
