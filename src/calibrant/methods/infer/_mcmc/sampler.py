"""A sampler with a likelihood: climb to the peaks, tune the chains, then let them run."""

import math
from abc import abstractmethod
from typing import ClassVar, Protocol

from numpy.random import Generator
from pydantic import Field, NonNegativeInt, PositiveInt

from calibrant.engine.evaluator import Evaluator
from calibrant.errors import StudyError, listing
from calibrant.methods.infer._mcmc.chains import Chains
from calibrant.methods.infer._mcmc.mixture import StudentMixture
from calibrant.methods.infer._mcmc.modes import find_peaks
from calibrant.methods.infer._mcmc.posterior import LogPosterior
from calibrant.methods.method import Method
from calibrant.problem.findings import Best, Findings
from calibrant.problem.loss import Term
from calibrant.problem.problem import Problem

_AGREED = 1.1  # the R-hat at which burn-in may end
_LEAST_BURN_IN = 0.1  # of a chain: a long one repays a well-tuned proposal
_STEPS_A_RUN = 5  # where points repeat, as whole numbers do, steps are free and need an end

_CLIMBING = "There are no samples yet: the runs so far went into finding where to start the chains."
_UNSURE = (
    "Only one of the searches for the posterior's peak reached the one that the chains are on, so "
    "a higher one may have been missed. Repeat with another seed, or put auto first, as a stage."
)


class Proposal(Protocol):
    """A way to move the chains."""

    def advance(self, chains: Chains) -> None:
        """Take one step or a few, leaving the posterior unchanged."""

    def tune(self, chains: Chains, ess: float) -> None:
        """Learn from the latter half of the past, which is `ess` so many independent draws."""


class Sampler(Method):
    """What `metropolis` and `de-mc` have in common."""

    method_kind = "sampler"
    uses_likelihood: ClassVar[bool] = True

    chains: PositiveInt = Field(4, description="How many. More of them keep more workers busy.")
    steps: PositiveInt | None = Field(
        None,
        description="The length of each chain, with its burn-in. Default: as the budget allows.",
    )
    burn_in: NonNegativeInt | None = Field(
        None,
        description="The steps of each chain that tune the proposal and are dropped. Default: "
        "until the chains agree, and no more than half are dropped.",
    )

    @abstractmethod
    def proposal(
        self, posterior: LogPosterior, mixture: StudentMixture, rng: Generator
    ) -> Proposal:
        """The sampler's own way to move, to begin with."""

    def default_runs(self, problem: Problem) -> int:
        usual = max(5000, 2500 * problem.dimension)
        return usual if self.steps is None else 2 * self.steps * self.chains

    def check(self, problem: Problem) -> None:
        if self.steps and self.burn_in and self.burn_in >= self.steps:
            raise StudyError("burn_in takes all the steps, and would leave no sample. Lower it.")
        for term in problem.terms:
            if _infers_spread(term) and term.observed.size <= problem.dimension:
                raise StudyError(
                    f"{term.label} has too few observations ({term.observed.size}) to tell the "
                    "size of its errors as well. Give the target a sigma: a number, or the name of "
                    "a parameter. Or pick abc-smc, which needs no likelihood."
                )

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        cautions = _cautions(problem)
        evaluator.publish(Findings(plan=self._plan(problem), warnings=[*cautions, _CLIMBING]))
        posterior = LogPosterior(problem, evaluator)
        mixture, first, is_sure = find_peaks(posterior, self.chains, rng)
        cautions += [] if is_sure else [_UNSURE]
        chains, proposal = Chains(first), self.proposal(posterior, mixture, rng)
        burnt = 0 if self.burn_in == 0 else None
        while chains.steps < self._length(evaluator):
            begun = chains.steps
            end = begun + max(10, 3 * problem.dimension, begun // 3)
            end = min(end, self.burn_in) if burnt is None and self.burn_in else end
            try:
                while chains.steps < min(end, self._length(evaluator)):
                    proposal.advance(chains)
            finally:  # also when the budget ends the method
                evaluator.publish(self._findings(posterior, chains, burnt, cautions))
            if burnt is None:
                r_hat, ess = chains.mixing(chains.steps // 2)
                proposal.tune(chains, ess)
                chains.rescue(begun)
                agreed = r_hat < _AGREED and ess >= 40 + 4 * problem.dimension
                agreed &= chains.steps >= _LEAST_BURN_IN * (
                    self.steps or evaluator.budget / self.chains
                )
                if agreed if self.burn_in is None else chains.steps >= self.burn_in:
                    burnt = chains.steps
        return Findings(reason=f"each chain has taken {chains.steps:,} steps")

    def _length(self, evaluator: Evaluator) -> int:
        return self.steps or math.ceil(_STEPS_A_RUN * evaluator.budget / self.chains)

    def _findings(
        self, posterior: LogPosterior, chains: Chains, burnt: int | None, cautions: list[str]
    ) -> Findings:
        problem, half = posterior.problem, chains.steps // 2
        warnings = list(cautions)
        if burnt is None or burnt >= chains.steps:
            warnings.append(
                "The chains were still in their burn-in, so the samples are only the latter half "
                "of it. Raise max_runs."
            )
            burnt = half
        dropped = burnt if self.burn_in is not None else min(burnt, half)
        tables = {"samples": chains.samples(problem, dropped).table} if chains.steps else {}
        is_apart = any(term.target.likelihood and not term.by_likelihood for term in problem.terms)
        best = Best(posterior.likeliest) if is_apart else None
        return Findings(tables=tables, warnings=warnings, best=best)

    def _plan(self, problem: Problem) -> str:
        kinds: dict[str, list[str]] = {}
        for term in problem.terms:
            kinds.setdefault(_likelihood_in_words(term), []).append(term.name)
        parts = [f"{kind} for {listing(dict.fromkeys(names))}" for kind, names in kinds.items()]
        taken = "; ".join(parts) or "the model's output as minus the log-likelihood"
        return f"{self.chains} chains, with {taken}"


def _infers_spread(term: Term) -> bool:
    return bool(
        term.weight and term.calibration and term.likelihood.infers_spread(term.calibration)
    )


def _likelihood_in_words(term: Term) -> str:
    if not term.calibration:
        sign = "" if term.target.comparison.goal == "max" else "minus "
        return f"the output as {sign}the log-likelihood"
    name = "your own" if term.likelihood.name == "function" else f"a {term.likelihood.name}"
    return f"{name} likelihood" + (" of unknown spread" if _infers_spread(term) else "")


def _cautions(problem: Problem) -> list[str]:
    cautions = []
    if problem.stochastic and problem.has_residuals:
        cautions.append(
            "The model is stochastic, and the likelihood adds errors to each single run. Chains "
            "then stick at lucky runs. If the model's own chance is the error, pick abc-smc."
        )
    if any(term.weight not in (0, 1) for term in problem.terms):
        cautions.append(
            "Weights do not change a likelihood. To trust a target less, raise its sigma."
        )
    return cautions
