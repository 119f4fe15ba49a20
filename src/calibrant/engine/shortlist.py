"""Candidates for a stochastic model's best point, independent of the order of finishing."""

import heapq

from calibrant.problem.run import Run

_LOWEST, _LATEST = 8, 48  # how many of each are kept; heuristic


class Shortlist:
    """The runs with the lowest losses, and those requested last."""

    def __init__(self) -> None:
        self._runs: list[Run] = []

    def add(self, run: Run) -> None:
        """Consider a successful run."""
        self._runs.append(run)
        if len(self._runs) > 4 * _LATEST:
            self._runs = list(dict.fromkeys([*self.lowest(), *self.latest()]))

    def lowest(self) -> list[Run]:
        """The lowest first."""
        return heapq.nsmallest(_LOWEST, self._runs, key=lambda run: (run.loss, run.number))

    def latest(self) -> list[Run]:
        """The latest first."""
        return heapq.nlargest(_LATEST, self._runs, key=lambda run: run.number)
