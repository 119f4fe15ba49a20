"""The front as it is reported: its table, its compromise, and its confirmation by fresh runs."""

import math
from typing import Any

import numpy as np

from calibrant.engine.evaluator import Evaluator
from calibrant.methods._replicating import (
    Statistic,
    best_of,
    confirm_best,
    estimate,
    interval,
    replicate,
)
from calibrant.methods.evolve import _pareto
from calibrant.methods.evolve._members import Member, Population, objectives_of
from calibrant.problem.findings import Best, Findings, column_for
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array

_COMPROMISE = "the point of the front nearest to the best of every target"
_FEWEST_FRESH, _MOST_SNAPSHOTS, _RACERS = 4, 60, 16
_UNCONFIRMED = (
    "The front is not confirmed by fresh runs, so luck flatters it. Let the study spend its "
    "budget, with confirm above 0."
)


class Front:
    """Follows a population, and publishes its front."""

    def __init__(
        self,
        problem: Problem,
        evaluator: Evaluator,
        population: Population,
        replications: int,
        statistic: Statistic,
    ) -> None:
        self._problem, self._evaluator, self._population = problem, evaluator, population
        self._replications, self._statistic = replications, statistic
        self._snapshots: list[tuple[int, Array]] = []

    def publish_so_far(self, runs: int) -> None:
        """The front after so many runs, by the search's own estimates."""
        if members := self._population.front():
            self._snapshots.append((runs, objectives_of(members)))
            if len(self._snapshots) > _MOST_SNAPSHOTS:
                del self._snapshots[-2:0:-2]
            self._publish(members, None, [_UNCONFIRMED] if self._problem.stochastic else [])

    def conclude(self, runs: int) -> None:
        """Spend the remaining runs on the final front, and name its compromise as the best."""
        self.publish_so_far(runs)
        members = self._population.front()
        if not self._problem.stochastic:
            if members[0].objectives.size > 1:
                middle = members[_pareto.compromise(objectives_of(members))]
                run = self._evaluator.keep(middle.point)
                self._publish(members, Best(run.number, _COMPROMISE) if run.ok else None, [])
        elif members[0].objectives.size > 1:
            self._confirm_front()
        else:
            points = [member.point for member in self._population.contenders(_RACERS)]
            if fresh := confirm_best(self._evaluator, points, self._statistic):
                self._publish([self._member_of(fresh)], best_of(fresh, self._statistic), [])

    def _confirm_front(self) -> None:
        budget = self._evaluator.remaining - 1
        # As many points as the noise left in each lets us tell apart: both grow as the root.
        times = min(max(round(math.sqrt(budget / 3)), _FEWEST_FRESH), self._replications)
        contenders = self._population.contenders(max(1, budget // times))
        times = min(budget // len(contenders), self._replications)
        fresh = replicate(self._evaluator, [member.point for member in contenders], times)
        tried = [(old, runs) for old, runs in zip(contenders, fresh, strict=True) if runs]
        if not tried:
            return
        standing = _not_clearly_dominated(
            [self._member_of(runs) for _, runs in tried], self._statistic
        )
        olds, fresh = [tried[i][0] for i in standing], [tried[i][1] for i in standing]
        # Chosen by the search's estimates, as choosing by the fresh ones would favour luck again.
        chosen = fresh[_pareto.compromise(objectives_of(olds))]
        if (last := self._evaluator.keep(chosen[0].point)).ok:
            chosen[:] = [*chosen, last][-self._replications :]
        best = best_of(chosen, self._statistic, _COMPROMISE)
        self._publish(list(map(self._member_of, fresh)), best, [])

    def _member_of(self, runs: list[Run]) -> Member:
        member = Member(self._problem, runs[0], len(runs))
        for run in runs:
            member.add(self._problem, run, self._statistic)
        return member

    def _publish(self, members: list[Member], best: Best | None, warnings: list[str]) -> None:
        members = sorted(members, key=lambda member: member.objectives.tolist())
        tables = {"front": self._table(members)}
        latest = self._snapshots[-1][1]
        if latest.shape[1] > 1:
            tables["hypervolume"] = {
                "run": [run for run, _ in self._snapshots],
                "hypervolume": [_pareto.hypervolume(each, latest) for _, each in self._snapshots],
            }
        self._evaluator.publish(Findings(tables=tables, warnings=warnings, best=best))

    def _table(self, members: list[Member]) -> dict[str, list[Any]]:
        problem, targets = self._problem, self._problem.objective_names
        names = [name for name, each in problem.parameters.items() if each.value is None]
        table = {column_for(name, targets): [m.values[name] for m in members] for name in names}
        scores = [np.array(member.results)[:, len(targets) :] for member in members]
        estimates = np.array([estimate(each, self._statistic) for each in scores])
        table |= dict(zip(targets, estimates.T.tolist(), strict=True))
        table["replications"] = [len(member.results) for member in members]
        if problem.stochastic:
            ends = np.array([interval(each, self._statistic) for each in scores])
            for i, target in enumerate(targets):
                table[f"{target}.lower"], table[f"{target}.upper"] = ends[:, :, i].T.tolist()
        return table


def _not_clearly_dominated(members: list[Member], statistic: Statistic) -> list[int]:
    """Drop a point only if another's whole interval is better in every objective.

    Dropping all that merely look dominated would keep the lucky ones, and bias the rest.
    """
    width = members[0].objectives.size
    ends = np.array([interval(np.array(m.results)[:, :width], statistic) for m in members])
    lower, upper = ends[:, None, 0], ends[None, :, 1]
    beaten = np.any(np.all(upper <= lower, axis=2) & np.any(upper < lower, axis=2), axis=1)
    standing: list[int] = np.flatnonzero(~beaten).tolist()
    return standing
