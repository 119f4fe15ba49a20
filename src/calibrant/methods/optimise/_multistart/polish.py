"""Polishing: converge the incumbent to the precision that the model allows."""

from numpy.random import Generator

from calibrant.methods.optimise._cma_search import CmaSearch
from calibrant.methods.optimise._multistart import constants as const
from calibrant.methods.optimise._objective.objective import EvaluatedPoint, ScaledObjective, loss_at
from calibrant.methods.optimise._trust_region.solver import TrustRegionSolver
from calibrant.numerics.cma import default_population


def polish(solver: TrustRegionSolver, tolerance: float) -> tuple[EvaluatedPoint, bool]:
    """The solver's result at this tolerance, and whether that is a stationary point.

    It goes on with its interpolation set if that is sound, and otherwise starts afresh.
    """
    points = solver.points
    if solver.is_stationary() and not points.user_steps().any() and not solver.holds_some:
        if tolerance >= const.LOCAL_TOLERANCE:
            return solver.best, True
        solver.restart()
    else:
        solver = TrustRegionSolver(
            points.objective,
            solver.best,
            const.POLISH_RADIUS,
            solver.workers,
            relative=points.relative,
            user_steps=False,
        )
    solver.solve(tolerance)
    return solver.best, solver.is_stationary()


def polish_nonsmooth(
    objective: ScaledObjective, rng: Generator, start: EvaluatedPoint, workers: int
) -> EvaluatedPoint:
    """Local CMA-ES, for where kinks, jumps or failed runs have stopped the trust-region solver."""
    n, tolerance = start.unit.size, const.NONSMOOTH_TOLERANCE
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
