"""The runs that follow any optimiser's search."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from calibrant.engine.evaluator import Evaluator
from calibrant.methods._replicating import best_of, confirm_best
from calibrant.methods.optimise._covariance.standard_errors import reserve_standard_errors
from calibrant.problem.findings import Best, Findings
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array

# Heuristics, checked on benchmarks.fit.noisy.
_REPLICATION_FRACTION = 0.15  # of the budget
_MIN_REPLICATIONS, _MAX_REPLICATIONS = 5, 150
_MAX_CANDIDATES = 8  # points that enter the racing


def reserve_final_runs(problem: Problem, evaluator: Evaluator) -> None:
    """Hold back runs for standard errors, and for replicating a stochastic model's best point."""
    reserve_standard_errors(problem, evaluator)
    if problem.stochastic:
        reserve_estimate(problem, evaluator, lambda: None)


def reserve_estimate(
    problem: Problem, evaluator: Evaluator, estimate: Callable[[], Array | None]
) -> None:
    """End with runs at a method's own estimate, which has averaged the noise of many runs.

    Under noise that was not declared the cache allows no replicates, so there is only one.
    """

    def finale(_: Run) -> None:
        point = estimate()
        if problem.stochastic:
            points = _candidates(problem, evaluator) if point is None else [point]
            if runs := confirm_best(evaluator, points, "mean"):
                evaluator.publish(Findings(best=best_of(runs, "mean")))
        elif point is not None and (run := evaluator.keep(point)).ok:
            evaluator.publish(Findings(best=Best(run.number)))

    evaluator.reserve(_replication_budget if problem.stochastic else 1, finale)
    if not problem.stochastic:
        evaluator.publish(Findings(tables={"no_uncertainty": {"cause": ["stochastic"]}}))


def _replication_budget(budget: int) -> int:
    return min(max(int(_REPLICATION_FRACTION * budget), _MIN_REPLICATIONS), _MAX_REPLICATIONS)


def _candidates(problem: Problem, evaluator: Evaluator) -> list[Array]:
    """For racing: the mode and the median of the latest runs, then those of the lowest losses."""
    lowest, latest = evaluator.notable_runs()
    [(repeated, times)] = Counter(tuple(run.point) for run in latest).most_common(1)
    better = sorted(latest, key=lambda run: run.loss)[: (len(latest) + 1) // 2]
    median = np.quantile([run.point for run in better], 0.5, axis=0, method="nearest")
    points = [*([repeated] if times > 2 else []), tuple(median), *(tuple(r.point) for r in lowest)]
    feasible = [point for point in map(np.array, dict.fromkeys(points)) if problem.feasible(point)]
    return feasible[:_MAX_CANDIDATES]
