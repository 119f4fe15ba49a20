"""A local search on the residuals."""

import numpy as np
from numpy.random import Generator

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.optimise._optimiser import Optimiser
from calibrant.methods.optimise._search.averaging import settle
from calibrant.methods.optimise._search.cloud import Cloud
from calibrant.methods.optimise._search.descent import Descent
from calibrant.methods.optimise._search.noise import is_noisy, measure_noise
from calibrant.methods.optimise._search.starts import Starts
from calibrant.methods.optimise._search.terrain import Site, Terrain
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem

_RADIUS = 0.06
_MOST_WOKEN = 2


class LeastSquares(Optimiser):
    """A trust-region Gauss-Newton search from `start`; Levenberg (1944), Marquardt (1963).

    Pick it to refine a good guess in the fewest runs, as PEST does. It finds the nearest minimum,
    which need not be the best. Slopes are measured over a parameter's `step`, where it has one.
    Its runs depend on the number of workers.
    """

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        evaluator.publish(
            Findings(plan="one local search from the start, by the residuals' slopes")
        )
        terrain = Terrain(problem, evaluator)
        starts = Starts(terrain, rng)
        [start] = terrain.run([problem.start])
        if not start.ok:
            start = starts.anywhere(problem.dimension + 1)[0]
        reason = _descend(terrain, rng, start)
        while terrain.best and terrain.cube.discrete.any():
            best = terrain.best
            for site in starts.next_to(best)[: 2 * problem.dimension]:
                held = terrain.cube.discrete & (site.point != best.point)
                Descent(terrain, site, radius=_RADIUS, held=held).finish(1e-4, windows=2)
            if terrain.best.loss > best.loss - 1e-4 * terrain.size(best.loss) - terrain.noise.loss:
                break
            reason = _descend(terrain, rng, terrain.best)
        while self.threshold is not None:
            _descend(terrain, rng, starts.anywhere(problem.dimension + 1)[0])
        return Findings(reason=reason)


def _descend(terrain: Terrain, rng: Generator, start: Site) -> str:
    """Go down as far as the model's precision allows, and say what stopped the descent."""
    problem = terrain.problem
    if problem.stochastic:
        terrain.noise = measure_noise(terrain, start, np.ones(problem.dimension), rng)
    descent = Descent(terrain, start, radius=_RADIUS, width=terrain.evaluator.workers)
    if np.array_equal(start.point, problem.start) or start is terrain.best:
        descent.near.trust_magnitudes()
    descent.finish()
    for site in Starts(terrain, rng).woken(descent.site, descent.near.weak())[:_MOST_WOKEN]:
        other = Descent(terrain, site, radius=_RADIUS, width=terrain.evaluator.workers)
        other.near.trust_magnitudes()
        other.finish()
        descent = min(descent, other, key=lambda each: each.site.loss)
    if terrain.is_exact(descent.site):
        return "the model matches the observations exactly"
    if not problem.stochastic:
        if descent.is_at_minimum():
            return "no step from the best point improves the fit"
        terrain.noise = measure_noise(terrain, descent.site, descent.near.scale, rng)
    if is_noisy(terrain) and not terrain.bare:
        settle(terrain, Cloud(terrain, rng, descent.site, 0.05), levels=3)
        return "the noise hides any further gain"
    descent.reopen(_RADIUS / 4)
    descent.finish()
    return "no step improves the fit by more than the roughness of the model's output"
