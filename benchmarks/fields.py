"""The cost and error of a field's prior draws, beside a dense Cholesky factor in NumPy.

Run it as `python benchmarks/fields.py`. Times are CPU seconds for 100 draws, set-up included.
"""

import time
import tracemalloc

import numpy as np
from scipy.spatial.distance import cdist

import calibrant as cb

DRAWS, LENGTH, MOST_DENSE = 100, 10.0, 5000


def measured(work):
    tracemalloc.start()
    started = time.process_time()
    work()
    seconds, peak = time.process_time() - started, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds:.2g} s, {peak / 1e6:.0f} MB"


def prior_of(**layout):
    field = cb.Parameter(start=0, sd=1, correlation={"length": LENGTH}, **layout)
    return cb.Problem({"k": field}).gaussian_prior


def largest_error(locations, **layout):
    """Of the correlations of 20 cells with all the others."""
    picked = np.linspace(0, len(locations) - 1, 20).astype(int)
    units = np.zeros((len(locations), picked.size))
    units[picked, np.arange(picked.size)] = 1
    exact = np.exp(-cdist(locations, locations[picked]) / LENGTH)
    return f"{np.abs(prior_of(**layout).times(units) - exact).max():.1g}"


def row(shape, rng):
    grid = np.argwhere(np.ones(shape))
    scattered = rng.random(grid.shape) * shape

    def dense():
        factor = np.linalg.cholesky(np.exp(-cdist(grid, grid) / LENGTH))
        return factor @ rng.standard_normal((len(grid), DRAWS))

    return [
        f"{len(grid):,}",
        measured(dense) if len(grid) <= MOST_DENSE else "",
        measured(lambda: prior_of(shape=shape).draw(DRAWS, rng)),
        largest_error(grid, shape=shape),
        measured(lambda: prior_of(coordinates=scattered).draw(DRAWS, rng)),
        largest_error(scattered, coordinates=scattered),
    ]


if __name__ == "__main__":
    import scipy.fft
    import scipy.sparse.linalg  # noqa: F401  # so that no import is timed

    print("| cells | dense | regular grid | error | scattered points | error |")
    print("| --- " * 6 + "|")
    for each in ((100, 50), (200, 125), (400, 250)):
        print(f"| {' | '.join(row(each, np.random.default_rng(0)))} |", flush=True)
