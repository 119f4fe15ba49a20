"""Local non-linear least squares."""

import numpy as np
from numpy.random import Generator
from pydantic import Field

from calibrant.engine.evaluator import Evaluator
from calibrant.methods._size import MAX_DENSE_MODEL, check_dimension
from calibrant.methods.optimise._effort import EFFORTS
from calibrant.methods.optimise._gauss_newton import suitability
from calibrant.methods.optimise._gauss_newton.constants import LEAST_SQUARES_FROM
from calibrant.methods.optimise._gauss_newton.options import RegularisationOption
from calibrant.methods.optimise._noisy.search import search_noisy
from calibrant.methods.optimise._objective.noise import estimate_noise, is_noisy
from calibrant.methods.optimise._objective.objective import EvaluatedPoint, ScaledObjective
from calibrant.methods.optimise._objective.starts import StartSampler
from calibrant.methods.optimise._optimiser import Optimiser
from calibrant.methods.optimise._stored_start import with_stored_start
from calibrant.methods.optimise._trust_region.constants import LOCAL_RADIUS
from calibrant.methods.optimise._trust_region.solver import TrustRegionSolver
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem

# Heuristic constants; those of the solver are in `_trust_region/constants.py`.
_RANDOM_START_RADIUS, _NEIGHBOUR_RADIUS = 0.3, 0.2  # initial trust-region radii
_SCREENING_TOLERANCE = 1e-4  # for a search that only tests whether another start is better
_NEIGHBOUR_WINDOWS = 2  # of runs, over which such a search from a discrete neighbour may stall
_MAX_REACTIVATIONS = 2  # restarts with an insensitive parameter rescaled
_STALLED = "the search has stalled where the loss is not smooth; try auto"


class LeastSquares(Optimiser):
    """A trust-region Gauss-Newton search from `start`; Levenberg (1944), Marquardt (1963).

    Pick it to refine a good guess in the fewest runs, as PEST does. It finds the nearest minimum,
    which need not be the best. A parameter's `step`, where it has one, is its finite-difference
    step. With more parameters than the data can tell apart, add `regularisation`. Its runs depend
    on the number of workers.
    """

    depends_on = "workers"
    _traits = ("local",)

    regularisation: RegularisationOption = Field(
        None,
        description="true for Tikhonov regularisation toward the priors, with linear uncertainty; "
        "or a table with `target`, `weight`, `fraction`, `groups`, `singular_values` or `cutoff`.",
    )

    def check(self, problem: Problem) -> None:
        if options := self.regularisation:
            suitability.check_regularisation(problem, options)
        if self._measures_jacobian(problem):
            suitability.check_size(problem, options.groups if options else ())
        else:
            check_dimension(
                self, problem, MAX_DENSE_MODEL, " unless it is a plain least-squares fit"
            )

    def prepare(self, problem: Problem, evaluator: Evaluator) -> None:
        if not self.regularisation:
            super().prepare(problem, evaluator)

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        if not self.regularisation:  # which draws toward the start
            problem = with_stored_start(problem, evaluator)
        if self._measures_jacobian(problem):
            from calibrant.methods.optimise._gauss_newton.search import search  # slow to import

            count = 1 if self.threshold is None else np.inf
            return search(problem, evaluator, rng, self.regularisation, starts=count)
        evaluator.publish(Findings(plan="one local trust-region search from the start"))
        objective = ScaledObjective(problem, evaluator)
        starts = StartSampler(objective, rng)
        [start] = objective.run([problem.start])
        given = start.ok and any(parameter.start is not None for parameter in problem.free)
        if not start.ok:
            start = starts.sample(problem.dimension + 1)[0]
        reason = _solve(objective, rng, start, relative=given)
        while better := _better_neighbour(objective, starts):
            reason = _solve(objective, rng, better, relative=given)
        while self.threshold is not None:
            _solve(objective, rng, starts.sample(problem.dimension + 1)[0], relative=False)
        return Findings(reason=reason, converged=reason is not _STALLED)

    def _measures_jacobian(self, problem: Problem) -> bool:
        return bool(self.regularisation) or suitability.is_large_fit(problem, LEAST_SQUARES_FROM)


def _solve(
    objective: ScaledObjective, rng: Generator, start: EvaluatedPoint, *, relative: bool
) -> str:
    """Minimise to the precision that the model allows, and return the reason for stopping."""
    problem, workers = objective.problem, objective.evaluator.workers
    if problem.stochastic:
        objective.noise = estimate_noise(objective, start, np.ones(problem.dimension), rng)
        if is_noisy(objective):
            return search_noisy(objective, rng, EFFORTS["quick"])
    radius = LOCAL_RADIUS if relative else _RANDOM_START_RADIUS
    solver = TrustRegionSolver(objective, start, radius, workers, relative=relative)
    solver.solve()
    restarts = StartSampler(objective, rng).reactivate(solver.centre, solver.points.insensitive())
    for restart in restarts[:_MAX_REACTIVATIONS]:
        other = TrustRegionSolver(objective, restart, LOCAL_RADIUS, workers, relative=True)
        other.solve(_SCREENING_TOLERANCE)
        if other.centre.loss < solver.centre.loss:
            solver = other
            solver.restart(LOCAL_RADIUS)
            solver.solve()
    if objective.is_exact(solver.centre):
        return "the model matches the observations exactly"
    if not problem.stochastic:
        if solver.is_stationary():
            return "no step from the best point improves the fit"
        objective.noise = estimate_noise(objective, solver.centre, solver.points.scale, rng)
    if is_noisy(objective):
        return search_noisy(objective, rng, EFFORTS["quick"])
    solver.restart(LOCAL_RADIUS)
    solver.solve()
    if not solver.is_stationary():
        return _STALLED
    return "no step improves the fit by more than the numerical noise in the model's output"


def _better_neighbour(objective: ScaledObjective, starts: StartSampler) -> EvaluatedPoint | None:
    """A better fit with one integer or choice changed, and the other parameters refitted."""
    best = objective.best
    assert best is not None
    for neighbour in starts.discrete_neighbours(best)[: 2 * objective.problem.dimension]:
        fixed = objective.cube.discrete & (neighbour.point != best.point)
        workers = objective.evaluator.workers
        solver = TrustRegionSolver(objective, neighbour, _NEIGHBOUR_RADIUS, workers, fixed=fixed)
        solver.solve(_SCREENING_TOLERANCE, _NEIGHBOUR_WINDOWS)
        tolerance = _SCREENING_TOLERANCE * objective.loss_scale(best.loss) + objective.noise.loss
        if best.loss - solver.centre.loss > tolerance:
            return solver.centre
    return None
