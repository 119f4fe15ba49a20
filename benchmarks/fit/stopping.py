"""Where `auto` stops when it is left alone, and what its own arithmetic costs."""

import time
from dataclasses import replace

import numpy as np

from benchmarks.fit.problems import MAIN
from benchmarks.fit.solvers import calibrate
from benchmarks.fit.table import arguments, chosen, header, row


def left_alone(case, seed):
    """The runs, whether it stopped by itself, the excess loss, and seconds outside the model."""
    inside = []

    def simulate(x):
        began = time.process_time()
        output = case.simulate(x)
        inside.append(time.process_time() - began)
        return output

    began = time.process_time()
    result = calibrate(replace(case, simulate=simulate), seed)
    outside = time.process_time() - began - sum(inside)
    return len(inside), result.stopped == "finished", result.loss / case.best - 1, outside


if __name__ == "__main__":
    options = arguments(__doc__)
    header("", "median runs", "stopped by itself", "within 1e-5", "within 1%", "ms a run")
    for case in chosen(MAIN, options):
        found = [left_alone(case, seed) for seed in range(options.seeds)]
        runs, stopped, excess, seconds = np.array(found).T
        shares = (f"{int(x.sum())}/{x.size}" for x in (stopped, excess < 1e-5, excess < 0.01))
        row(case.name, f"{np.median(runs):.0f}", *shares, f"{1e3 * np.median(seconds / runs):.1f}")
