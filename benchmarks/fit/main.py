"""Runs to within 1% of the best RMSE on fourteen fits to published data."""

from benchmarks.fit.problems import MAIN
from benchmarks.fit.table import arguments, compare

SOLVERS = ["auto", "least_squares", "differential_evolution", "pycma", "DDS", "SCE-UA"]

if __name__ == "__main__":
    compare(MAIN, arguments(__doc__, SOLVERS))
