"""Run a local search only for as long as it may improve on the incumbent."""

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._multistart import constants as const
from calibrant.methods.optimise._multistart.local_minima import LocalMinima
from calibrant.methods.optimise._objective.noise import estimate_noise, is_noisy
from calibrant.methods.optimise._objective.objective import ScaledObjective
from calibrant.methods.optimise._trust_region.solver import TrustRegionSolver


def solve_with_early_termination(
    objective: ScaledObjective, rng: Generator, minima: LocalMinima, solver: TrustRegionSolver
) -> None:
    """Run the solver. If it beats the incumbent, check that noise did not stop it short."""
    _iterate(objective, minima, solver)
    best, incumbent, known_noise = solver.best, minima.incumbent, objective.noise.loss
    if objective.is_exact(best) or (incumbent and best.loss >= incumbent.loss - minima.tolerance):
        return
    tolerance = const.LOCAL_TOLERANCE * objective.loss_scale(best.loss)
    has_noise = known_noise > tolerance / const.NEGLIGIBLE_NOISE_DIVISOR
    if incumbent is None or has_noise or not solver.is_stationary():
        objective.noise = estimate_noise(objective, best, solver.points.scale, rng)
        has_grown = objective.noise.loss > max(tolerance, const.NOISE_INCREASE * known_noise)
        if has_grown and not is_noisy(objective):
            solver.restart(const.RESTART_RADIUS)
            _iterate(objective, minima, solver)


def _iterate(objective: ScaledObjective, minima: LocalMinima, solver: TrustRegionSolver) -> None:
    """Until it stops, stalls, enters the incumbent's basin, or is too slow to catch up."""
    windows = const.SCALAR_WINDOWS if objective.is_scalar else const.WINDOWS
    while not solver.stopped and not solver.has_stalled(windows, const.STALL_TOLERANCE):
        solver.iterate(const.LOCAL_TOLERANCE)
        centre, incumbent, rival = solver.centre, minima.incumbent, objective.best
        assert rival is not None
        if incumbent and centre.loss >= incumbent.loss:
            distance = np.abs(centre.unit - incumbent.unit).max()
            if distance < const.SAME_BASIN and centre.loss < incumbent.loss + minima.tolerance:
                return
        # The best run may belong to a search that is still running.
        if centre.loss - rival.loss < const.CLOSE_RACE * objective.loss_scale(centre.loss):
            rival = incumbent
        if (
            rival
            and solver.recent_reduction(windows) < const.CATCH_UP * (centre.loss - rival.loss)
            and np.abs(centre.unit - rival.unit).max() > const.OTHER_BASIN
        ):
            return
