"""Runs to within 1% of the best RMSE when the output is rounded, and when runs fail."""

from benchmarks.fit.case import flaky
from benchmarks.fit.problems import MAIN, ROUGH
from benchmarks.fit.table import arguments, compare

if __name__ == "__main__":
    options = arguments(__doc__, ["auto", "least_squares", "pycma"])
    compare(ROUGH, options)
    compare([flaky(case) for case in MAIN], options)
