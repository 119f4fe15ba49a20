"""Polishing: converge the incumbent to the precision that the model allows."""

from numpy.random import Generator

from calibrant.methods.optimise._cma_search import CmaSearch
from calibrant.methods.optimise._multistart import constants as const
from calibrant.methods.optimise._objective.objective import EvaluatedPoint, ScaledObjective, loss_at
from calibrant.methods.optimise._trust_region.solver import TrustRegionSolver
from calibrant.numerics.cma import default_population


def polish(
    objective: ScaledObjective, start: EvaluatedPoint, workers: int, *, relative: bool
) -> tuple[EvaluatedPoint, bool]:
    """The trust-region solver's result at its full tolerance, and whether that is stationary."""
    solver = TrustRegionSolver(
        objective, start, const.POLISH_RADIUS, workers, relative=relative, user_steps=False
    )
    solver.solve()
    return solver.best, solver.is_stationary()


def polish_nonsmooth(
    objective: ScaledObjective, rng: Generator, start: EvaluatedPoint, workers: int
) -> EvaluatedPoint:
    """Local CMA-ES, for where kinks, jumps or failed runs have stopped the trust-region solver."""
    n, tolerance = start.unit.size, const.POLISH_TOLERANCE
    population = max(default_population(n), workers)
    search = CmaSearch(objective, rng, start.unit, const.POLISH_RADIUS, population)
    patience = const.POLISH_RUNS_PER_PARAMETER * n + const.POLISH_RUNS_PER_WORKER * workers
    best, improved_at = start, 0
    while not search.stopped and search.runs - improved_at < patience:
        search.iterate(tolerance)
        if search.is_dominated(start.loss):
            break
        target = best.loss - tolerance * objective.loss_scale(best.loss)
        if search.best and search.best.loss < target:
            best, improved_at = search.best, search.runs
    return min(best, search.best or best, key=loss_at)
