"""The default method."""

import itertools
import math

import numpy as np
from numpy.random import Generator

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.optimise._optimiser import Optimiser
from calibrant.methods.optimise._search.averaging import search_noisy
from calibrant.methods.optimise._search.campaign import Campaign
from calibrant.methods.optimise._search.terrain import Terrain
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem

_FEW_COMBINATIONS = 100


class Auto(Optimiser):
    """Local searches on the residuals from many starts, with CMA-ES for rugged surfaces.

    Pick it unless you have a reason to pick another. It needs only bounds, adapts to noise and
    failures, and stops by itself when its starts agree. Its runs depend on the number of workers.
    """

    depends_on = "workers"

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        if combinations := _combinations(problem):
            evaluator.publish(Findings(plan="every combination, as there are so few"))
            evaluator.map(combinations)
            return Findings(reason="every combination has been tried", converged=True)
        terrain, endless = Terrain(problem, evaluator), self.threshold is not None
        evaluator.publish(Findings(plan=_plan(terrain)))
        if reason := Campaign(terrain, rng, endless).run():
            return Findings(reason=reason, converged=True)
        evaluator.publish(Findings(plan=_noisy_plan(terrain)))
        return Findings(reason=search_noisy(terrain, rng, endless), converged=True)


def _combinations(problem: Problem) -> list[tuple[float, ...]]:
    """All the points, the start first, if they are few."""
    if problem.stochastic or not problem.discrete.all():
        return []
    if math.prod((problem.upper - problem.lower + 1).tolist()) > _FEW_COMBINATIONS:
        return []
    values = map(np.arange, problem.lower, problem.upper + 1)
    return [tuple(problem.start), *itertools.product(*values)]


def _plan(terrain: Terrain) -> str:
    if terrain.bare:
        return "quadratic models of the loss from several starts, as there are no residuals"
    if terrain.problem.is_least_squares:
        return "least squares from several starts, as the loss is a sum of squares"
    return "models of the residuals from several starts, as they tell more than the loss alone"


def _noisy_plan(terrain: Terrain) -> str:
    if terrain.bare or terrain.cube.choice.any():
        return "evolution with a growing population, as the loss is noisy"
    return "regression on clouds of runs, as the residuals are noisy"
