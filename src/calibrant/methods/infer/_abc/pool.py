"""The runs that a method has to choose from, in little memory."""

import numpy as np
from numpy.typing import NDArray

from calibrant.methods.infer._abc.distance import Distance, Spread, deviation, has_one_target
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array

ROOM = 20_000_000  # residuals that are held
_BLOCK = 1024


class Pool:
    """The successful runs, one a row in the order of asking, and the `distance` that ranks them.

    Residuals are held for as many of the first as there is room for. After that the distance
    stays as it is. `normalise` is as the option of that name, and `in_loss_units` asks that a
    lone target be left as it is.
    """

    def __init__(self, problem: Problem, normalise: bool | None, *, in_loss_units: bool) -> None:
        self.problem, self.distance = problem, Distance(problem)
        self.draws = self.failed = 0  # those that no constraint refused
        self._normalise, self._in_loss_units = normalise, in_loss_units
        self._waiting: list[Run] = []
        self._blocks = [np.empty((0, problem.dimension + 3))]
        self._residuals = self._scores = np.empty((0, 0))
        self._size = 0
        self._is_scaled = False

    def __len__(self) -> int:
        return self._size + len(self._waiting)

    def add(self, run: Run) -> None:
        """Take a run, whatever became of it."""
        self.draws += run.status != "refused"
        self.failed += run.status == "failed"
        if run.ok:
            self._waiting.append(run)
            if len(self._waiting) == _BLOCK:
                self._take_waiting()

    @property
    def numbers(self) -> Array:
        """Each run's number."""
        return self._table[:, 0]

    @property
    def distances(self) -> Array:
        """Each run's distance from the observations."""
        return self._table[:, 2]

    @property
    def points(self) -> Array:
        """What the model was given."""
        return self._table[:, 3:]

    @property
    def residuals(self) -> Array:
        """Those that are held."""
        self._take_waiting()
        return self._residuals[: self._size]

    @property
    def outputs(self) -> NDArray[np.intp]:
        """Which of the residuals are those of targets that carry weight."""
        counts = [np.full(term.observed.size, term.weight > 0) for term in self.problem.terms]
        return np.flatnonzero(np.concatenate(counts))

    @property
    def is_whole(self) -> bool:
        """Whether every run's residuals are held."""
        return len(self.residuals) == len(self)

    def rescale(self, spread: Spread = deviation, since: int = 0) -> None:
        """Take the scales from the runs `since` this row, and work out every distance anew."""
        if self.is_whole and len(self) - since > 1:
            self._rescale(spread, since)

    def measure(self, runs: list[Run]) -> Array:
        """The distances of successful runs, which need not be in the pool."""
        if self.distance.scales is None:
            return np.array([run.loss for run in runs])
        return self.distance(
            np.array([run.residuals for run in runs]), np.array([run.scores for run in runs])
        )

    @property
    def _table(self) -> Array:
        self._take_waiting()
        return self._joined()

    def _joined(self) -> Array:
        if len(self._blocks) > 1:
            self._blocks = [np.concatenate(self._blocks)]
        return self._blocks[0]

    def _rescale(self, spread: Spread, since: int) -> None:
        self._is_scaled = True
        is_plain = self._in_loss_units and has_one_target(self.problem)
        if self._normalise is False or (self._normalise is None and is_plain):
            return
        table = self._joined()
        residuals, scores = self._residuals[: self._size], self._scores[: self._size]
        self.distance = Distance.fitted(
            self.problem, residuals[since:], scores[since:], spread, by_value=bool(self._normalise)
        )
        table[:, 2] = self.distance(residuals, scores) if self.distance.scales else table[:, 1]

    def _take_waiting(self) -> None:
        runs, self._waiting = self._waiting, []
        if not runs:
            return
        residuals = np.array([run.residuals for run in runs])
        if not self._size:  # memory that is never written to costs nothing
            width, terms = residuals.shape[1], len(runs[0].scores)
            rows = max(_BLOCK, ROOM // (width + terms))
            self._residuals, self._scores = np.empty((rows, width)), np.empty((rows, terms))
        held = slice(self._size, self._size + len(runs))
        if held.stop <= len(self._residuals):
            self._residuals[held], self._scores[held] = residuals, [run.scores for run in runs]
        elif self._size <= len(self._residuals):
            self._residuals = self._residuals[: self._size]
            if not self._is_scaled or self.distance.scales is None:
                self._rescale(deviation, 0)
        own = [(run.number, run.loss) for run in runs]
        self._blocks.append(np.column_stack([own, self.measure(runs), [run.point for run in runs]]))
        self._size += len(runs)
