"""A local search on the residuals."""

import numpy as np
from numpy.random import Generator

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.optimise._optimiser import Optimiser
from calibrant.methods.optimise._search.averaging import settle
from calibrant.methods.optimise._search.cloud import Cloud
from calibrant.methods.optimise._search.descent import CAUTIOUS, Descent
from calibrant.methods.optimise._search.noise import is_noisy, measure_noise
from calibrant.methods.optimise._search.starts import Starts
from calibrant.methods.optimise._search.terrain import Site, Terrain
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem

_MOST_WOKEN = 2
_ROUGHLY = 1e-4


class LeastSquares(Optimiser):
    """A trust-region Gauss-Newton search from `start`; Levenberg (1944), Marquardt (1963).

    Pick it to refine a good guess in the fewest runs, as PEST does. It finds the nearest minimum,
    which need not be the best. Slopes are measured over a parameter's `step`, where it has one.
    Its runs depend on the number of workers.
    """

    _traits = ("local",)

    depends_on = "workers"

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        evaluator.publish(Findings(plan="one local search from the start, as was asked"))
        terrain = Terrain(problem, evaluator)
        starts = Starts(terrain, rng)
        [start] = terrain.run([problem.start])
        given = start.ok and any(parameter.start is not None for parameter in problem.free)
        if not start.ok:
            start = starts.anywhere(problem.dimension + 1)[0]
        reason = _descend(terrain, rng, start, relative=given)
        while better := _better_neighbour(terrain, starts):
            reason = _descend(terrain, rng, better, relative=given)
        while self.threshold is not None:
            _descend(terrain, rng, starts.anywhere(problem.dimension + 1)[0], relative=False)
        return Findings(reason=reason, converged=True)


def _descend(terrain: Terrain, rng: Generator, start: Site, *, relative: bool) -> str:
    """Go down as far as the model's precision allows, and say what stopped the descent."""
    problem, width = terrain.problem, terrain.evaluator.workers
    if problem.stochastic:
        terrain.noise = measure_noise(terrain, start, np.ones(problem.dimension), rng)
    descent = Descent(terrain, start, CAUTIOUS if relative else 0.3, width, relative=relative)
    descent.finish()
    for site in Starts(terrain, rng).woken(descent.site, descent.near.weak())[:_MOST_WOKEN]:
        other = Descent(terrain, site, CAUTIOUS, width, relative=True)
        other.finish(_ROUGHLY)
        if other.site.loss < descent.site.loss:
            descent = other
            descent.reopen(CAUTIOUS)
            descent.finish()
    if terrain.is_exact(descent.site):
        return "the model matches the observations exactly"
    if not problem.stochastic:
        if descent.is_at_minimum():
            return "no step from the best point improves the fit"
        terrain.noise = measure_noise(terrain, descent.site, descent.near.scale, rng)
    if is_noisy(terrain) and not terrain.bare:
        settle(terrain, Cloud(terrain, rng, descent.site, 0.05), levels=3)
        return "the noise hides any further gain"
    descent.reopen(CAUTIOUS)
    descent.finish()
    return "no step improves the fit by more than the roughness of the model's output"


def _better_neighbour(terrain: Terrain, starts: Starts) -> Site | None:
    """A better fit with one whole number or choice changed, and the other parameters refitted."""
    best = terrain.best
    assert best is not None
    for site in starts.next_to(best)[: 2 * terrain.problem.dimension]:
        held = terrain.cube.discrete & (site.point != best.point)
        descent = Descent(terrain, site, 0.2, terrain.evaluator.workers, held=held)
        descent.finish(_ROUGHLY, windows=2)
        if best.loss - descent.site.loss > _ROUGHLY * terrain.size(best.loss) + terrain.noise.loss:
            return descent.site
    return None
