"""Rounds of runs to within 1% of the best RMSE: 16 workers against one.

Every run is taken to last one round, and goes to the first free worker in the order asked.
The clock is simulated, so the figures are those of a 16-core machine on any machine.
"""

import heapq
import math

import numpy as np

from benchmarks.fit.problems import MAIN
from benchmarks.fit.solvers import CAP, calibrate, runs_to_solve
from benchmarks.fit.table import arguments, chosen, geometric_mean, header, row
from calibrant.methods.optimise.auto import Auto


class Clock:
    """Stands between the method and the evaluator, and notes when each run would end."""

    def __init__(self, evaluator, workers, target):
        self._evaluator, self.workers, self._target = evaluator, workers, target
        self._free, self._now, self.solved = [0] * workers, 0, math.inf

    def __getattr__(self, name):
        return getattr(self._evaluator, name)

    def map(self, points):
        points, ends = list(points), []
        for _ in points:
            ends.append(max(self._now, self._free[0]) + 1)
            heapq.heapreplace(self._free, ends[-1])
        runs = self._evaluator.map(points)
        self._now = max([self._now, *ends])
        for run, end in zip(runs, ends, strict=True):
            if run.loss <= self._target:
                self.solved = min(self.solved, end)
        if self.solved < math.inf:
            raise Solved
        return runs


class Solved(BaseException):
    """Ends the search."""


def rounds(case, seed, workers):
    clocks = []

    class Timed(Auto):
        def search(self, problem, evaluator, rng):
            clocks.append(Clock(evaluator, workers, case.target))
            try:
                return super().search(problem, clocks[0], rng)
            except Solved:
                return None

    calibrate(case, seed, method=Timed(), threshold=0.0, max_runs=CAP)
    return clocks[0].solved


if __name__ == "__main__":
    options = arguments(__doc__)
    seeds, ratios = range(options.seeds), []
    header("median rounds", "1 worker", "16 workers", "ratio")
    for case in chosen(MAIN, options):
        one = np.median([runs_to_solve("auto", case, seed) for seed in seeds])
        many = np.median([rounds(case, seed, 16) for seed in seeds])
        ratios.append(one / many)
        row(case.name, f"{one:.0f}", f"{many:.0f}", f"{one / many:.1f}")
    row("geometric mean", "", "", f"{geometric_mean(ratios):.1f}")
