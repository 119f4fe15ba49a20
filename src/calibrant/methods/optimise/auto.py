"""The default method."""

from numpy.random import Generator

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.optimise._optimiser import Optimiser
from calibrant.methods.optimise.cma_es import CmaEs
from calibrant.methods.optimise.least_squares import descend
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem


class Auto(Optimiser):
    """Picks and combines searches to suit the problem.

    Pick it unless you have a reason to pick another.
    """

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        if not problem.is_least_squares or problem.stochastic or problem.discrete.any():
            return CmaEs().search(problem, evaluator, rng)
        evaluator.publish(Findings(plan="least squares from several starts, as the loss is one"))
        start, losses = problem.start, []
        while self.threshold is not None or len(losses) < 5:
            losses.append(descend(problem, evaluator, rng, evaluator.map([start])[0]).loss)
            start = problem.from_unit(rng.random(problem.dimension))
        return Findings(reason="five starts are done")
