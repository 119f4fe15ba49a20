"""The problem as the searches see it: a loss and residuals over the unit cube."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.optimise._search.cube import Cube
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array

_EXACT = 1e-12
_TYPICAL_RUNS = 20


@dataclass(frozen=True, slots=True, eq=False)
class Site:
    """A run, placed in the cube. Where nothing is observed, its one residual is its loss."""

    unit: Array
    point: Array
    loss: float
    residuals: Array
    refused: bool = False

    @property
    def ok(self) -> bool:
        """Whether the run has a loss."""
        return self.loss < math.inf


@dataclass(frozen=True)
class Noise:
    """How far runs at nearly one point differ: in the norm of their residuals, and in loss.

    It is `random` if it is due to chance, and not to rounding or to a rough surface.
    """

    residuals: float = 0.0
    loss: float = 0.0
    random: bool = False


def loss_at(site: Site) -> float:
    """The key by which sites are ranked."""
    return site.loss


class Terrain:
    """Makes the runs of all the searches of one method, and keeps the best.

    It is `bare` if nothing is observed, or if the method does not look at `residuals`.
    """

    def __init__(
        self,
        problem: Problem,
        evaluator: Evaluator,
        *,
        guess_logs: bool = True,
        residuals: bool = True,
    ) -> None:
        self.problem, self.evaluator, self.cube = problem, evaluator, Cube(problem, guess_logs)
        self.bare = not (residuals and any(term.calibration for term in problem.terms))
        self.best: Site | None = None
        self.runs, self.noise = 0, Noise()
        self._first_losses: list[float] = []
        self._typical = 0.0
        self.signal = math.hypot(*(np.linalg.norm(term.observed) for term in problem.terms))

    def visit(self, units: Iterable[Array], around: Site | None = None) -> list[Site]:
        """Run these places. A coordinate that is that of `around` keeps its value to the bit."""
        batch = np.array(list(units)).reshape(-1, self.problem.dimension)
        points = self.cube.point(batch)
        if around:
            points = np.where(batch == around.unit, around.point, points)
        return self.run(points)

    def run(self, points: Iterable[Array]) -> list[Site]:
        """Run these points, given in the parameters' own units."""
        return [self._site(run) for run in self.evaluator.map(points)]

    def allows(self, unit: Array) -> bool:
        """Whether a place keeps to the constraints."""
        return self.problem.feasible(self.cube.point(unit))

    def loss_of(self, residuals: Array) -> float:
        """The loss that goes with predicted residuals."""
        with np.errstate(all="ignore"):
            try:
                loss = float(residuals[0]) if self.bare else self.problem.loss_of(residuals)
            except Exception:  # a user's metric may refuse values that no run would give
                return math.inf
        return loss if math.isfinite(loss) else math.inf

    def size(self, loss: float) -> float:
        """What a change in this loss is small or large against.

        A bare number may have any offset, so it is also judged by how much it varies.
        """
        spread = abs(self._typical - loss) or abs(loss) or 1.0
        if self.problem.has_residuals and loss > 0:
            return loss + (1e-6 * spread if self.bare else 0.0)
        return min(abs(loss), spread) + 1e-6 * spread

    def is_exact(self, site: Site) -> bool:
        """Whether nothing is left of the residuals but the rounding of the arithmetic."""
        return (
            self.problem.has_residuals
            and not self.bare
            and not self.problem.stochastic
            and site.ok
            and float(np.linalg.norm(site.residuals)) <= _EXACT * self.signal
        )

    def _site(self, run: Run) -> Site:
        refused = run.status == "refused"
        residuals = np.array([run.loss]) if self.bare or run.residuals is None else run.residuals
        site = Site(self.cube.unit(run.point), run.point, run.loss, residuals, refused)
        self.runs += not refused
        if site.ok and len(self._first_losses) < _TYPICAL_RUNS:
            self._first_losses.append(site.loss)
            self._typical = float(np.quantile(self._first_losses, 0.3))
        if site.ok and (self.best is None or site.loss < self.best.loss):
            self.best = site
        return site
