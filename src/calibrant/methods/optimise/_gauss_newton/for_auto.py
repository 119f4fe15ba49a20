"""What `auto` does with very many parameters, where each start costs several Jacobians."""

import dataclasses
import math

from numpy.random import Generator

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.infer._smoother import for_auto as smoother
from calibrant.methods.optimise._gauss_newton.constants import AUTO_FROM, SUBSPACE_FROM
from calibrant.methods.optimise._gauss_newton.suitability import (
    check_size,
    is_large_fit,
    jacobian_fits,
)
from calibrant.methods.optimise._stored_start import with_stored_start
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem


def takes(problem: Problem, budget: int) -> bool:
    """Whether the parameters are many; or fairly many, with a Jacobian beyond the budget."""
    return is_large_fit(problem, SUBSPACE_FROM if budget <= problem.dimension else AUTO_FROM)


def check(problem: Problem) -> None:
    """Refuse a Jacobian that is too large to hold, unless the ensemble smoother can do without."""
    if is_large_fit(problem, AUTO_FROM) and not smoother.can_smooth(problem):
        check_size(problem)


def search(
    problem: Problem, evaluator: Evaluator, rng: Generator, threshold: float | None, starts: int = 1
) -> Findings:
    """So many local searches; or as many as it takes to meet a threshold."""
    from calibrant.methods.optimise._gauss_newton import search as local  # slow to import

    if not jacobian_fits(problem) or smoother.suits(problem, evaluator.budget):
        return smoother.search(problem, evaluator, rng)
    problem = with_stored_start(problem, evaluator)
    found = local.search(problem, evaluator, rng, starts=starts if threshold is None else math.inf)
    if starts > 1:
        return found
    reason = f"{found.reason}; with so many parameters, no other start was tried"
    return dataclasses.replace(found, reason=reason)
