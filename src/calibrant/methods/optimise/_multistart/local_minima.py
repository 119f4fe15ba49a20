"""The local minima that have been found, and the multistart's stopping rule."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from calibrant.methods.optimise._effort import EffortSettings
from calibrant.methods.optimise._multistart import constants as const
from calibrant.methods.optimise._objective.objective import EvaluatedPoint, ScaledObjective
from calibrant.problem.findings import column_for
from calibrant.series import Array

PLATEAU = "every search ended on a plateau, where parameters have no effect; narrow the bounds"
STALLED = "the local searches have stalled short of a minimum"


@dataclass(eq=False)
class Minimum:
    """Where a local search ended, and how many `starts` led there.

    It is `settled` if no step promised much, and not if the search was merely given up. Only a
    stationary point has a `jacobian`, of the residuals with respect to the cube's coordinates.
    """

    best: EvaluatedPoint
    settled: bool = True
    jacobian: Array | None = None
    is_degenerate: bool = False  # some parameter has almost no effect there
    is_plateau: bool = False  # none has; or the fit is also worse than the observations' mean
    is_on_ridge: bool = False  # its Jacobian is rank deficient, so it is not isolated
    is_polished: bool = False
    starts: int = 1


class LocalMinima:
    """A stopping rule after Boender and Rinnooy Kan (1987), and the `incumbent`: the best minimum.

    If independent starts all reach one loss, a few make a second minimum unlikely. Each that ends
    higher is evidence of other minima, and calls for more.
    """

    def __init__(self, objective: ScaledObjective) -> None:
        self._objective = objective
        self._found: list[Minimum] = []  # best first
        self._independent: list[Minimum] = []  # where each independent start ended
        self.since_improvement = 0  # searches since the best loss fell by more than `tolerance`

    @property
    def incumbent(self) -> EvaluatedPoint | None:
        """The lowest point at which a search has ended."""
        return self._found[0].best if self._found else None

    @property
    def tolerance(self) -> float:
        """Losses this close to the incumbent's count as the same."""
        scale = self._objective.loss_scale(self._found[0].best.loss)
        noise = const.SAME_LOSS_NOISE * self._objective.noise.loss
        return min(max(const.SAME_LOSS * scale, noise), const.MAX_SAME_LOSS * scale)

    @property
    def starts(self) -> int:
        """How many independent starts there have been."""
        return len(self._independent)

    @property
    def hits(self) -> int:
        """How many of them reached the best loss."""
        level = self._found[0].best.loss + self.tolerance if self._found else 0.0
        return sum(minimum.best.loss <= level for minimum in self._independent)

    @property
    def misses(self) -> int:
        """How many did not."""
        return self.starts - self.hits

    def is_precise(self, min_hits: int) -> bool:
        """Whether the incumbent has settled, and so many starts agree with it without noise."""
        best = self._found[0]
        is_tight = self.tolerance <= const.SAME_LOSS * self._objective.loss_scale(best.best.loss)
        return best.settled and is_tight and self.hits >= min_hits

    def basin_of(self, point: EvaluatedPoint) -> Minimum | None:
        """The known minimum to which a descent from this point is bound to lead, if any."""
        return next((m for m in self._found if m.settled and self._leads_to(point, m)), None)

    def add(self, minimum: Minimum, *, independent: bool) -> bool:
        """Record where a search ended, and say whether it is clearly better than the incumbent."""
        incumbent = self.incumbent
        improves = incumbent is None or minimum.best.loss < incumbent.loss - self.tolerance
        self.since_improvement = 0 if improves else self.since_improvement + 1
        same = (each for each in self._found if self._is_same(minimum, each))
        known = minimum if minimum in self._found else next(same, None)
        if known is None:
            self._found.append(known := minimum)
        else:
            known.starts += 1
            if minimum.best.loss < known.best.loss:
                known.best, known.jacobian = minimum.best, minimum.jacobian
                known.is_on_ridge |= minimum.is_on_ridge
                known.settled, known.is_plateau = minimum.settled, minimum.is_plateau
        if independent:
            self._independent.append(known)
        self._found.sort(key=lambda each: each.best.loss)
        return improves

    def replace(self, minimum: EvaluatedPoint, polished: EvaluatedPoint) -> None:
        """Record a polished minimum. The starts that reached its loss still count as hits."""
        own = next((each for each in self._found if each.best is minimum), None)
        if own and polished.loss < minimum.loss:
            level = minimum.loss + self.tolerance
            # Of twin minima, the polish may have gone on from the one that was found first.
            twins = [each for each in self._found if each.best.loss <= level]
            own = min(twins, key=lambda each: float(np.abs(each.best.unit - polished.unit).max()))
            own.best, own.settled = polished, not own.is_plateau
            self._independent = [own if m.best.loss <= level else m for m in self._independent]
            self._found.sort(key=lambda each: each.best.loss)

    def stop_reason(self, effort: EffortSettings) -> str:
        """Why more searches are not worth their runs at this effort; empty if they are."""
        hits, starts, since = self.hits, self.starts, self.since_improvement
        if self._found[0].is_plateau:
            return PLATEAU if since >= max(const.PLATEAU_PATIENCE, effort.patience) else ""
        if not self._found[0].settled and since < const.UNSETTLED_PATIENCE:
            return ""
        rivals = sum(self._is_rival(minimum) for minimum in self._independent)
        needed = (
            effort.min_starts
            + effort.starts_per_miss * (self.misses - rivals)
            + effort.starts_per_rival * rivals
            + effort.starts_if_degenerate * self._found[0].is_degenerate
        )
        if hits >= effort.min_hits and (starts >= needed or since >= effort.patience):
            if effort.min_starts == 1:
                return "the local search has converged" if self._found[0].settled else STALLED
            share = f"all {starts}" if hits == starts else f"{hits} of {starts}"
            return f"{share} starts ended at the same best fit"
        if not rivals and min(starts, 2 * since) >= effort.starts_without_rivals:
            return f"{hits} of {starts} starts ended at the best fit, and no other came near it"
        if since >= effort.patience_without_hits:
            return f"the last {since} searches found no better fit, though there are many minima"
        return ""

    def table(self) -> dict[str, list[Any]]:
        """The distinct minima, best first: values, loss, run number, and starts that led there."""
        problem, minima = self._objective.problem, self._found[:1]
        minima += [each for each in self._found[1:] if each.settled][: const.MAX_LISTED - 1]
        values = [problem.free_values(each.best.point) for each in minima]
        return {
            **{column_for(name, {"starts"}): [row[name] for row in values] for name in values[0]},
            "loss": [each.best.loss for each in minima],
            "run": [each.best.number for each in minima],
            "starts": [each.starts for each in minima],
        }

    def _is_rival(self, minimum: Minimum) -> bool:
        """Whether it is worse than the incumbent, but not by far.

        The global minimum tends to stand well clear of the others, and a local one among its like.
        """
        objective, best, other = self._objective, self._found[0].best, minimum.best
        if other.loss <= best.loss + self.tolerance:
            return False
        return objective.is_scalar or objective.misfit(other) < const.RIVAL * objective.misfit(best)

    def _leads_to(self, point: EvaluatedPoint, minimum: Minimum) -> bool:
        """Whether the point is beside the minimum, or the linear model there still holds at it.

        That model has no other minimum, and what it leaves unexplained is too small to hide one.
        """
        objective, best = self._objective, minimum.best
        offset, excess = point.unit - best.unit, point.loss - best.loss
        if excess < 0 or offset[objective.cube.discrete].any():
            return False
        if excess < self.tolerance and np.abs(offset).max() < const.SAME_BASIN:
            return True
        if minimum.jacobian is None:
            return False
        linear = best.residuals + minimum.jacobian @ offset
        error = np.linalg.norm(point.residuals - linear)
        return bool(
            error < const.BASIN_ERROR * objective.misfit(best)
            and abs(objective.loss_of(linear) - point.loss) < const.BASIN_LOSS_ERROR * excess
        )

    def _is_same(self, one: Minimum, other: Minimum) -> bool:
        """Whether they are in one place, or at one level of a ridge."""
        offset = one.best.unit - other.best.unit
        if offset[self._objective.cube.discrete].any():
            return False
        if abs(one.best.loss - other.best.loss) > self.tolerance:
            return bool(np.abs(offset).max() < const.SAME_PLACE)
        return np.abs(offset).max() < const.SAME_BASIN or one.is_on_ridge or other.is_on_ridge
