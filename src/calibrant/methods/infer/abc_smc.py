"""Sequential Monte Carlo without a likelihood."""

from numpy.random import Generator
from pydantic import Field

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.infer._abc.checks import checks_of
from calibrant.methods.infer._abc.generations import Generations
from calibrant.methods.infer._abc.method import Abc, check_adjust, publishing, why_not_adjust
from calibrant.methods.infer._abc.telling import WIDER, Accepted
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem


class AbcSmc(Abc):
    """Generations of runs, each drawn around the best so far; Beaumont et al. (2009).

    Pick it first for a stochastic model with no likelihood. It sets its own tolerances, scales
    and kernels, follows separate modes, and weights every run of the budget into the result.
    """

    adjust: bool | None = Field(
        None,
        description="Correct each sample for its run's distance from the observations, by a "
        "linear regression within each mode. Default: for a stochastic model with no `epsilon`.",
    )

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_adjust(problem, self.adjust)

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> None:
        generations = Generations(self.pool(problem), evaluator, rng, self.epsilon)
        with publishing(evaluator, lambda last: self._findings(generations, last)) as now_and_then:
            generations.begin()
            while evaluator.remaining:
                now_and_then()
                generations.advance()

    def _findings(self, generations: Generations, is_last: bool) -> Findings:
        if not len(generations.pool):
            return Findings()
        accepted = self._accepted(generations)
        if not is_last:
            return accepted.findings()
        return accepted.findings(
            checks_of(accepted, generations.from_prior, generations.log_weights)
        )

    def _accepted(self, generations: Generations) -> Accepted:
        can_adjust = not why_not_adjust(generations.pool.problem)
        if self.epsilon is None and can_adjust and self.adjust is not False:
            wider = Accepted.reached(generations, None, WIDER).adjusted()
            if wider.moved is not None:
                return wider
            return Accepted.reached(generations, None).adjusted()
        accepted = Accepted.reached(generations, self.epsilon)
        return accepted.adjusted() if self.adjust else accepted
