"""The searches of a scalar objective: a short descent, and surrogate-assisted CMA-ES."""

from numpy.random import Generator

from calibrant.methods.optimise._multistart import constants as const
from calibrant.methods.optimise._multistart.early_termination import descend, minimum_of
from calibrant.methods.optimise._multistart.local_minima import LocalMinima, Minimum
from calibrant.methods.optimise._objective.noise import estimate_random_noise, is_noisy
from calibrant.methods.optimise._objective.objective import EvaluatedPoint, ScaledObjective
from calibrant.methods.optimise._surrogate_cma_search import SurrogateCmaSearch
from calibrant.methods.optimise._trust_region.solver import TrustRegionSolver
from calibrant.numerics.cma import default_population
from calibrant.numerics.cma_surrogate import MAX_FULL_DIMENSION
from calibrant.series import Array


def suits_surrogate(objective: ScaledObjective) -> bool:
    """Whether it is a scalar function of continuous parameters, few enough for a full quadratic."""
    is_small = objective.problem.dimension <= MAX_FULL_DIMENSION
    return objective.is_scalar and is_small and not objective.cube.discrete.any()


def solve_scalar(
    objective: ScaledObjective,
    rng: Generator,
    minima: LocalMinima,
    solver: TrustRegionSolver,
    tolerance: float,
) -> Minimum:
    """A short descent settles an easy loss. On a rough or ill-conditioned one, CMA-ES goes on."""
    n = objective.problem.dimension
    if known := descend(objective, minima, solver, const.DESCENT_RUNS * (n + 1)):
        return known
    minimum = minimum_of(solver)
    if minimum.is_plateau or (
        minimum.settled and solver.is_stationary() and not minimum.is_degenerate
    ):
        return minimum
    best = solver.best
    if minima.incumbent is None and not objective.problem.stochastic:
        objective.noise = estimate_random_noise(objective, best, solver.points.extent, rng)
    if is_noisy(objective):
        return minimum
    covariance = const.CONTINUING_SIGMA**2 * solver.points.inverse_hessian(const.MAX_CONDITION)
    return search_by_surrogate(
        objective, rng, minima, best, best.unit, covariance, 0, solver.workers, tolerance
    )


def search_by_surrogate(
    objective: ScaledObjective,
    rng: Generator,
    minima: LocalMinima,
    start: EvaluatedPoint,
    mean: Array,
    covariance: Array,
    doublings: int,
    workers: int,
    tolerance: float,
) -> Minimum:
    """One search, to this tolerance while it leads, and else until it is sure not to."""
    population = max(default_population(mean.size) << doublings, workers)
    sigma = float(covariance.diagonal().max()) ** 0.5
    search = SurrogateCmaSearch(
        objective, rng, mean, sigma, population, workers=workers, covariance=covariance / sigma**2
    )
    while not search.stopped:
        best, incumbent = search.best, minima.incumbent
        if best and (known := minima.basin_of(best)):
            return known
        leads = incumbent is None or (best is not None and best.loss < incumbent.loss)
        if best and incumbent and search.is_dominated(incumbent.loss):
            return Minimum(best, settled=False)
        search.iterate(tolerance if leads else const.STALL_TOLERANCE)
    return Minimum(search.best or start, settled=search.best is not None, is_polished=True)
