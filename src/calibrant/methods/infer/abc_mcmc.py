"""Markov chain Monte Carlo without a likelihood."""

import dataclasses

import numpy as np
from numpy.random import Generator
from pydantic import Field, PositiveInt

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.infer._abc.chains import Chains
from calibrant.methods.infer._abc.generations import Generations
from calibrant.methods.infer._abc.method import Abc, publishing
from calibrant.methods.infer._abc.telling import COLLAPSING, Accepted, findings_of
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem
from calibrant.series import Array

_PILOT, _LONGEST_PILOT = 0.3, 0.6  # of the budget, without an epsilon and with one
_FEWEST_PILOT_RUNS = 200
_HITS = 14  # times the root of the runs left: what a tolerance that is not given should let in


class AbcMcmc(Abc):
    """Chains that move only when a run comes near the data; Marjoram et al. (2003).

    Pick it to go on from the region or samples of the stage before, or where you want chains and
    R-hat. A pilot finds the start, the proposals and, if need be, the tolerance.
    """

    chains: PositiveInt = Field(8, le=1000, description="How many, and so how many runs at once.")

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> None:
        pilot = Generations(self.pool(problem), evaluator, rng, self.epsilon)
        chains = None
        with publishing(evaluator, lambda _: self._findings(pilot, chains)) as now_and_then:
            pilot.begin(_starts(problem, rng))
            while (tolerance := self._tolerance(pilot, evaluator.remaining)) is None:
                now_and_then()
                pilot.advance()
            chains = Chains(pilot, tolerance, self.chains, rng)
            while evaluator.remaining:
                chains.step(evaluator, rng)
                now_and_then()

    def _tolerance(self, pilot: Generations, remaining: int) -> float | None:
        """That of the chains, once the pilot has done its part."""
        spent, latest = pilot.spent / max(1, pilot.spent + remaining), pilot.pool.distances
        if len(latest := latest[pilot.latest :]) < 4:
            return None
        if self.epsilon is not None:
            found = pilot.at(self.epsilon, 1000).effective_size
            enough = 1 if spent >= _LONGEST_PILOT else 20 + 10 * pilot.pool.problem.dimension
            return self.epsilon if found >= enough else None
        is_stuck = pilot.pool.draws > 10 * pilot.spent  # few points are left that are new
        if not is_stuck and (spent < _PILOT or pilot.spent < _FEWEST_PILOT_RUNS):
            return None
        share = min(0.3, _HITS / max(1, remaining) ** 0.5)
        return float(np.quantile(latest, share, method="higher"))

    def _findings(self, pilot: Generations, chains: Chains | None) -> Findings:
        pool = pilot.pool
        if not len(pool):
            return Findings()
        if chains and chains.length >= 4:
            account = f"the chains moved in {chains.moved:.1%} of their steps"
            warnings = [COLLAPSING] if self.epsilon is None and not pool.problem.stochastic else []
            return findings_of(pool, chains.samples(), chains.tolerance, account, warnings)
        accepted = Accepted.reached(pilot, self.epsilon)
        unbegun = "The chains have not begun, so the samples are the pilot's runs, with weights."
        return dataclasses.replace(accepted, warnings=(*accepted.warnings, unbegun)).findings()


def _starts(problem: Problem, rng: Generator) -> Array | None:
    """What the stage before left, in normal scores. A whole number gets any that stands for it."""
    if not problem.starts.size:
        return None
    scores = problem.to_normal(problem.starts)
    for length in np.geomspace(1, 0.01, 20) if problem.discrete.any() else ():
        moved = np.sqrt(1 - length**2) * scores + length * rng.standard_normal(scores.shape)
        is_same = problem.discrete & (problem.from_normal(moved) == problem.starts)
        scores = np.where(is_same, moved, scores)
    return scores
