"""Problems that `auto` was not developed on: runs to the first good fit, and until it stops.

NIST's are fitted from bounds alone, to within 1% of the certified RMSE; Moré and Wild's as in
`more_wild`. A miss counts as the cap: 2,000 runs for NIST's, and 100 (n + 1) for the others.
"""

import numpy as np

from benchmarks.fit.solvers import runs_to_solve
from benchmarks.fit.stopping import left_alone
from benchmarks.fit.suites import held_out_nist, is_held_out, more_wild
from benchmarks.fit.table import arguments, geometric_mean, header, kept, row


def cell(runs, caps):
    return f"{geometric_mean(np.minimum(runs, caps)):.0f} ({np.sum(runs <= caps)}/{runs.size})"


if __name__ == "__main__":
    options = arguments(__doc__, ["DFO-LS", "least_squares"])
    groups = {
        "NIST": [(case, seed, 2000) for case in held_out_nist() for seed in range(options.seeds)],
        "Moré-Wild": [(c, 0, 100 * (len(c.bounds) + 1)) for c in more_wild() if is_held_out(c)],
    }
    header("geometric mean of runs (solved)", "auto", *options.solvers, "auto stops at")
    for name, trials in groups.items():
        caps = np.array([cap for *_, cap in trials])
        hits, runs, _ = np.array([left_alone(case, seed) for case, seed, _ in trials]).T
        peers = [
            np.array([kept(options, runs_to_solve, solver, *trial) for trial in trials])
            for solver in options.solvers
        ]
        row(name, *(cell(each, caps) for each in (hits, *peers)), f"{geometric_mean(runs):.0f}")
