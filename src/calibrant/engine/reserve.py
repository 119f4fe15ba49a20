"""The last runs of a budget, held back for a finale."""

from collections.abc import Callable
from dataclasses import dataclass

from calibrant.problem.run import Run


@dataclass
class Reserve:
    """`runs` says how many of a budget the `finale` needs; by default there is none."""

    runs: Callable[[int], int] | None = None
    finale: Callable[[Run], None] | None = None
    spent_budget: int = 0  # that under which the last finale was played
    playing: int = 0  # the runs that were held for it, while it plays

    def held(self, budget: int) -> int:
        """How many runs the search may not have. Never over a quarter: then none are held."""
        if self.runs is None or self.playing:
            return 0
        runs = self.runs(budget - self.spent_budget if budget > self.spent_budget else budget)
        return runs if 4 * runs <= budget else 0

    def allowed(self, budget: int, asked: int) -> int:
        """How many more runs may be asked for now."""
        left = budget - asked
        return min(left, self.playing) if self.playing else max(0, left - self.held(budget))

    def play(self, best: Run | None, budget: int, asked: int) -> None:
        """Call the finale, if it has a best run to work on and runs to spend."""
        if self.finale and best and self.held(budget) and asked < budget:
            self.playing = self.held(budget)
            try:
                self.finale(best)
            finally:
                self.playing = 0
