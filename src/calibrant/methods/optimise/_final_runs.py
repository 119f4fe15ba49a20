"""The runs that follow any optimiser's search."""

from collections import Counter

import numpy as np

from calibrant.engine.evaluator import Evaluator
from calibrant.methods._replicating import best_of, confirm_best
from calibrant.methods.optimise._covariance.assessment import reserve_assessment
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem
from calibrant.series import Array

# Heuristics, checked on benchmarks.fit.noisy.
_REPLICATION_FRACTION = 0.15  # of the budget
_MIN_REPLICATIONS, _MAX_REPLICATIONS = 5, 150
_CANDIDATES = 8  # points that enter the racing


def reserve_final_runs(problem: Problem, evaluator: Evaluator) -> None:
    """Hold back runs for standard errors, and for replicating a stochastic model's best point."""
    reserve_assessment(problem, evaluator)
    if problem.stochastic:
        evaluator.reserve(_confirming_runs, lambda _: _confirm(problem, evaluator))


def _confirming_runs(budget: int) -> int:
    return min(max(int(_REPLICATION_FRACTION * budget), _MIN_REPLICATIONS), _MAX_REPLICATIONS)


def _confirm(problem: Problem, evaluator: Evaluator) -> None:
    """The lowest sampled loss has selection bias. Pick by racing, and estimate the mean."""
    if runs := confirm_best(evaluator, _candidates(problem, evaluator), "mean"):
        evaluator.publish(Findings(best=best_of(runs, "mean")))


def _candidates(problem: Problem, evaluator: Evaluator) -> list[Array]:
    """Where the search has come to rest, and then the runs with the lowest losses."""
    lowest, latest = evaluator.notable_runs()
    [(repeated, times)] = Counter(tuple(run.point) for run in latest).most_common(1)
    better = sorted(latest, key=lambda run: run.loss)[: (len(latest) + 1) // 2]
    middle = np.quantile([run.point for run in better], 0.5, axis=0, method="nearest")
    points = [*([repeated] if times > 2 else []), tuple(middle), *(tuple(r.point) for r in lowest)]
    allowed = [point for point in map(np.array, dict.fromkeys(points)) if problem.feasible(point)]
    return allowed[:_CANDIDATES]
