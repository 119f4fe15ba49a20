"""Rejection sampling without a likelihood."""

import math
from typing import Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, model_validator

from calibrant.engine.evaluator import Evaluator
from calibrant.errors import StudyError
from calibrant.methods.design.latin_hypercube import LatinHypercube
from calibrant.methods.infer._abc.checks import checks_of
from calibrant.methods.infer._abc.generations import Population, thinned, within
from calibrant.methods.infer._abc.method import Abc, check_adjust, publishing
from calibrant.methods.infer._abc.pool import Pool
from calibrant.methods.infer._abc.telling import Accepted, shortfall
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem


class AbcRejection(Abc):
    """Draws from the priors, and keeps the runs nearest to the data; Pritchard et al. (1999).

    Pick it for a quick model with no likelihood, for GLUE, or to try several tolerances: a new
    `epsilon` or `share` needs no new run.
    """

    share: float | None = Field(
        None,
        gt=0,
        le=1,
        description="In place of `epsilon`, the share of the runs to keep. Default: 0.01, but "
        "200 runs if that is more, and at most 0.1.",
    )
    adjust: bool = Field(
        False,
        description="For a stochastic model, correct each sample for its run's distance from the "
        "observations, by a linear regression within each mode.",
    )

    @model_validator(mode="after")
    def _check_one_rule(self) -> Self:
        if self.epsilon is not None and self.share is not None:
            raise StudyError("epsilon and share both say which runs to keep. Remove one.")
        return self

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_adjust(problem, self.adjust)

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> None:
        pool = self.pool(problem)
        with publishing(evaluator, lambda is_last: self._findings(pool, is_last)) as now_and_then:
            # Again and again: refused and repeated points are free, and the budget may be raised.
            while size := evaluator.remaining:
                shares = LatinHypercube().blocks(size, problem.dimension, rng)
                for run in evaluator.stream(p for each in shares for p in problem.from_prior(each)):
                    pool.add(run)
                    now_and_then()

    def _findings(self, pool: Pool, is_last: bool) -> Findings:
        if not len(pool):
            return Findings()
        pool.rescale()
        if self.epsilon is None:
            share = self.share or min(max(0.01, 200 / pool.draws), 0.1)
            count = max(1, math.floor(share * pool.draws + 0.5))
            rows = np.sort(np.argsort(pool.distances, kind="stable")[:count])
            tolerance = float(pool.distances[rows].max())
        else:
            rows, tolerance = within(pool.distances, self.epsilon), self.epsilon
        kept = Population(thinned(rows), np.ones(thinned(rows).size), tolerance, rows.size)
        if not rows.size:
            advice = "Raise epsilon, or give a share in its place: neither needs a new run."
            warning = f"{shortfall(pool, kept)} So there are no samples. {advice}"
            return Accepted(pool, kept, (warning,)).findings()
        accepted = Accepted(pool, kept).adjusted() if self.adjust else Accepted(pool, kept)
        return accepted.findings(checks_of(accepted, len(pool)) if is_last else None)
