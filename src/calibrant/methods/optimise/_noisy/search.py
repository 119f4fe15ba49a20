"""Global search under random noise: a multistart of ensembles, or CMA-ES with restarts."""

import itertools

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._cma_search import CmaSearch
from calibrant.methods.optimise._noisy import constants as const
from calibrant.methods.optimise._noisy.ensemble import EnsembleGaussNewton
from calibrant.methods.optimise._objective.objective import ScaledObjective
from calibrant.methods.optimise._objective.starts import StartSampler
from calibrant.numerics.cma import default_population

WITHIN_NOISE = "any further improvement is within the noise"


def can_regress(objective: ScaledObjective) -> bool:
    """Whether there are residuals to regress, on parameters that all have an order."""
    return not (objective.is_scalar or objective.cube.choice.any())


def search_noisy(objective: ScaledObjective, rng: Generator, until_threshold: bool) -> str:
    """Search until any further improvement is within the noise, and return that reason."""
    search = _ensemble_multistart if can_regress(objective) else _ipop_cma_es
    while True:
        reason = search(objective, rng)
        if not until_threshold:
            return reason


def converge(objective: ScaledObjective, ensemble: EnsembleGaussNewton, level: int) -> None:
    """Iterate to this level, then spend as many runs on replicates of the centre.

    The result of a study is its best run, which is then likely to be one of them.
    """
    before = objective.runs
    while ensemble.level < level:
        ensemble.iterate(objective.evaluator.workers)
    ensemble.replicate(objective.runs - before)


def _ensemble_multistart(objective: ScaledObjective, rng: Generator) -> str:
    assert objective.best is not None
    starts, start = StartSampler(objective, rng), objective.best
    ensembles: list[EnsembleGaussNewton] = []
    while True:
        ensembles.append(
            ensemble := EnsembleGaussNewton(objective, rng, start, const.INITIAL_SIGMA)
        )
        while ensemble.level < const.SCREENING_LEVEL:
            ensemble.iterate(objective.evaluator.workers)
        losses = [run.loss for run in ensemble.replicate(const.SCREENING_REPLICATES) if run.ok]
        ensemble.loss = float(np.mean(losses)) if losses else np.inf
        incumbent = min(ensembles, key=lambda each: each.loss)
        tolerance = max(
            const.SAME_LOSS_NOISE * objective.noise.loss,
            const.SAME_LOSS * objective.loss_scale(incumbent.loss),
        )
        hits = sum(each.loss <= incumbent.loss + tolerance for each in ensembles)
        if hits >= const.MIN_HITS or len(ensembles) >= const.MAX_STARTS:
            converge(objective, incumbent, const.FINAL_LEVEL)
            return f"{WITHIN_NOISE}; {hits} of {len(ensembles)} starts agreed"
        start = starts.sample(max(2 * objective.problem.dimension, objective.evaluator.workers))[0]


def _ipop_cma_es(objective: ScaledObjective, rng: Generator) -> str:
    """Restarts with twice the population, to average out more noise; Auger and Hansen (2005)."""
    assert objective.best is not None
    default = default_population(objective.problem.dimension)
    for doublings in itertools.count(1):
        before, population = objective.best, max(default << doublings, objective.evaluator.workers)
        search = CmaSearch(objective, rng, before.unit, const.CMA_SIGMA, population)
        while not search.stopped:
            search.iterate(const.CMA_TOLERANCE)
        if doublings > 1 and objective.best.loss > before.loss - objective.noise.loss:
            break
    return WITHIN_NOISE
