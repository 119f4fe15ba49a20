"""What the optimisers share."""

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.method import Method
from calibrant.methods.optimise._uncertainty.assessment import reserve_assessment
from calibrant.problem.problem import Problem


class Optimiser(Method):
    """A method that looks for the one best point, and then says how well that is known."""

    def prepare(self, problem: Problem, evaluator: Evaluator) -> None:
        reserve_assessment(problem, evaluator)
