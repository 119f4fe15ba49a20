"""The covariance matrix adaptation evolution strategy."""

import numpy as np
from numpy.random import Generator

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.optimise._optimiser import Optimiser
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem


class CmaEs(Optimiser):
    """An evolution strategy that learns the shape of the loss; Hansen and Ostermeier (2001).

    Pick it for a rugged or noisy loss, when runs are cheap.
    """

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        from cmaes import CMA

        evaluator.publish(Findings(plan="an evolution strategy, with restarts"))
        mean, size = problem.to_unit(problem.start), 4 + int(3 * np.log(problem.dimension + 1))
        while True:
            strategy = CMA(mean, 0.25, seed=int(rng.integers(2**31)), population_size=size)
            while not strategy.should_stop():
                asked = np.array([strategy.ask() for _ in range(size)])
                runs = evaluator.map(problem.from_unit(1 - np.abs(1 - asked % 2)))
                strategy.tell([(x, min(r.loss, 1e300)) for x, r in zip(asked, runs, strict=True)])
            mean, size = rng.random(problem.dimension), min(2 * size, 200)
