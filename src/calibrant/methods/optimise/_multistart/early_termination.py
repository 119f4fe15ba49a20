"""Run a local search only for as long as it may improve on the incumbent."""

import math

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._multistart import constants as const
from calibrant.methods.optimise._multistart.local_minima import LocalMinima, Minimum
from calibrant.methods.optimise._objective.noise import estimate_noise, is_noisy
from calibrant.methods.optimise._objective.objective import ScaledObjective
from calibrant.methods.optimise._trust_region.solver import TrustRegionSolver
from calibrant.series import Array


def solve_with_early_termination(
    objective: ScaledObjective, rng: Generator, minima: LocalMinima, solver: TrustRegionSolver
) -> Minimum:
    """Run the solver. If it beats the incumbent, check that noise did not stop it short."""
    if known := descend(objective, minima, solver):
        return known
    best, incumbent, known_noise = solver.best, minima.incumbent, objective.noise.loss
    if incumbent is None or best.loss < incumbent.loss - minima.tolerance:
        tolerance = const.LOCAL_TOLERANCE * objective.loss_scale(best.loss)
        has_noise = known_noise > tolerance / const.NEGLIGIBLE_NOISE_DIVISOR
        if not objective.is_exact(best) and (has_noise or not solver.is_stationary()):
            objective.noise = estimate_noise(objective, best, solver.points.scale, rng)
            has_grown = objective.noise.loss > max(tolerance, const.NOISE_INCREASE * known_noise)
            if has_grown and not is_noisy(objective):
                solver.restart(const.RESTART_RADIUS)
                descend(objective, minima, solver)
    return minimum_of(solver)


def minimum_of(solver: TrustRegionSolver) -> Minimum:
    """What kind of point the solver has ended at."""
    points, objective, best = solver.points, solver.points.objective, solver.best
    scale, is_stationary = objective.loss_scale(best.loss), solver.is_stationary()
    settled = is_stationary or solver.recent_reduction(1) < const.STALL_TOLERANCE * scale
    insensitive = (points.insensitive() | (points.sensitivity == 0))[points.free]
    spread = math.hypot(*(t.observed.std() * t.observed.size**0.5 for t in objective.problem.terms))
    explains_nothing = not objective.is_scalar and objective.misfit(best) > spread > 0
    is_plateau = bool(insensitive.any() and (insensitive.all() or explains_nothing))
    if objective.is_scalar:  # whose best level may itself be flat
        is_plateau &= objective.is_typical(best.loss)
    has_model = is_stationary and not (objective.is_scalar or is_plateau)
    jacobian = solver.jacobian() if has_model else None
    is_on_ridge = is_degenerate = bool(insensitive.any())
    is_on_ridge |= jacobian is not None and _is_rank_deficient(jacobian[:, points.free])
    if is_on_ridge and not objective.problem.is_least_squares:
        # No standard errors will show the ridge, so more starts must, each run to its end.
        jacobian, is_degenerate = None, True
    settled &= not is_plateau
    return Minimum(best, settled, jacobian, is_degenerate, is_plateau, is_on_ridge)


def _is_rank_deficient(jacobian: Array) -> bool:
    columns = jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-300)
    return bool((np.linalg.eigvalsh(columns.T @ columns) < const.RIDGE_SINGULAR_VALUE**2).any())


def descend(
    objective: ScaledObjective,
    minima: LocalMinima,
    solver: TrustRegionSolver,
    max_runs: float = math.inf,
) -> Minimum | None:
    """Until it stops, stalls, is too slow to catch up, or enters the basin that is returned."""
    windows = const.SCALAR_WINDOWS if objective.is_scalar else const.WINDOWS
    while not solver.stopped and not solver.has_stalled(windows, const.STALL_TOLERANCE):
        if minima.basin_of(solver.centre) or len(solver.points.best_losses) > max_runs:
            break
        solver.iterate(const.LOCAL_TOLERANCE)
        centre, rival = solver.centre, objective.best
        assert rival is not None
        # The best run may belong to a search that is still running.
        if centre.loss - rival.loss < const.CLOSE_RACE * objective.loss_scale(centre.loss):
            rival = minima.incumbent
        if (
            rival
            and solver.recent_reduction(windows) < const.CATCH_UP * (centre.loss - rival.loss)
            and np.abs(centre.unit - rival.unit).max() > const.OTHER_BASIN
        ):
            break
    return minima.basin_of(solver.centre)
