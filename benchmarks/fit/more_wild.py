"""Moré and Wild's 53 problems: runs to close all but 1e-5 of the gap, in 100 (n + 1) at most."""

import numpy as np

from benchmarks.fit.solvers import runs_to_solve
from benchmarks.fit.stopping import left_alone
from benchmarks.fit.suites import is_held_out, more_wild
from benchmarks.fit.table import arguments, chosen, geometric_mean, header, kept, row

if __name__ == "__main__":
    options = arguments(__doc__, ["auto", "DFO-LS", "least_squares"])
    cases = chosen(list(more_wild()), options)
    caps = np.array([100 * (len(case.bounds) + 1) for case in cases])
    held_out = np.array([is_held_out(case) for case in cases])
    header("geometric mean of runs", "development", "held out", "all", "solved")
    for solver in options.solvers:
        pairs = zip(cases, caps.tolist(), strict=True)
        runs = np.array([kept(options, runs_to_solve, solver, c, 0, cap) for c, cap in pairs])
        capped = np.minimum(runs, caps)
        means = (f"{geometric_mean(x):.1f}" for x in (capped[~held_out], capped[held_out], capped))
        row(solver, *means, f"{np.isfinite(runs).sum()}/{runs.size}")
    hits, runs, _ = np.array([left_alone(case, 0) for case in cases if case.best > 0]).T
    print(
        f"\nOn the {runs.size} with non-zero residuals auto stops after a median of "
        f"{np.median(runs):.0f} runs, and has solved {np.isfinite(hits).sum()}."
    )
