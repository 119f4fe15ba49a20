"""The population of NSGA-II, with its archive of non-dominated points."""

from collections import deque

import numpy as np
from numpy.random import Generator

from calibrant.methods._replicating import Statistic, estimate
from calibrant.methods.evolve import _pareto
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array

# Heuristics.
_MAX_FRONT_SIZE = 1000
_MEMBERS_PER_ARRIVAL = 10  # the population is sorted again when a tenth of it is new
_STANDARD_ERRORS = 2  # added to the objectives, for an upper confidence bound


class ReplicatedPoint:
    """A point, and for each of its newest runs a row: its objectives, then their natural scores."""

    def __init__(self, problem: Problem, run: Run, replications: int) -> None:
        self.point, self.values, self.unit = run.point, run.values, problem.to_unit(run.point)
        self.results: deque[list[float]] = deque(maxlen=replications)
        self.objectives = np.empty(0)

    def add(self, problem: Problem, run: Run, statistic: Statistic) -> None:
        """Take one more result into account."""
        objectives, scores = problem.objectives(run)
        self.results.append([*objectives, *scores])
        self.objectives = estimate(np.array(self.results)[:, : len(objectives)], statistic)


def objectives_of(members: list[ReplicatedPoint]) -> Array:
    """A row a member."""
    return np.array([member.objectives for member in members])


class ParetoPopulation:
    """The population. New points join a few at a time, as non-dominated sorting is costly."""

    def __init__(
        self, problem: Problem, size: int, replications: int, statistic: Statistic
    ) -> None:
        self._problem, self._size = problem, size
        self._replications, self._statistic = replications, statistic
        self._by_point: dict[bytes, ReplicatedPoint] = {}
        self._arrivals = 0
        self._archive: list[ReplicatedPoint] = []
        self.ranked: list[ReplicatedPoint] = []  # the fittest first

    def merge(self, run: Run, member: ReplicatedPoint | None) -> None:
        """Add a run, which replicates `member` if that is given."""
        if not run.ok:
            return
        key = run.point.tobytes()
        if key in self._by_point and not self._problem.stochastic:
            return
        member = self._by_point.setdefault(
            key, member or ReplicatedPoint(self._problem, run, self._replications)
        )
        member.add(self._problem, run, self._statistic)
        if not self._problem.stochastic:
            self._archive.append(member)
        self._arrivals += 1
        if self._arrivals * _MEMBERS_PER_ARRIVAL >= len(self.ranked):
            self.rank()

    def rank(self) -> None:
        """Select the survivors, and sort them by Pareto rank, then by crowding distance."""
        members = list(self._by_point.values())
        objectives = objectives_of(members)
        if self._problem.stochastic:
            # As in OpenMOLE, one more objective: one noisy run cannot dominate many replications.
            objectives = np.column_stack([objectives, [1 / len(each.results) for each in members]])
        kept = _pareto.survivors(objectives, self._size)
        order = np.lexsort(
            (-_pareto.crowding_distance(objectives[kept]), _pareto.pareto_ranks(objectives[kept]))
        )
        self.ranked = [members[i] for i in kept[order]]
        self._by_point = {member.point.tobytes(): member for member in self.ranked}
        self._arrivals = 0
        if len(self._archive) > 2 * _MAX_FRONT_SIZE:
            self.front()

    def tournament(self, rng: Generator) -> ReplicatedPoint:
        """Binary tournament selection."""
        return self.ranked[int(min(rng.random(), rng.random()) * len(self.ranked))]

    def front(self) -> list[ReplicatedPoint]:
        """The Pareto front of all runs so far; for a stochastic model, that of the population."""
        members = list(self._by_point.values()) if self._problem.stochastic else self._archive
        if not members:
            return []
        objectives = objectives_of(members)
        best = _pareto.non_dominated(objectives)
        front = [members[i] for i in best[_pareto.pruned(objectives[best], _MAX_FRONT_SIZE)]]
        if not self._problem.stochastic:
            self._archive = list(front)
        return front

    def candidates(self, count: int) -> list[ReplicatedPoint]:
        """The members most likely to be Pareto optimal, by their upper confidence bounds."""
        members = list(self._by_point.values())
        width = members[0].objectives.size
        variances = [
            np.var(m.results, axis=0, ddof=1)[:width] for m in members if len(m.results) > 1
        ]
        noise = np.sqrt(np.median(variances, axis=0)) if variances else np.zeros(width)
        replications = np.array([[len(member.results)] for member in members])
        upper_bounds = objectives_of(members) + _STANDARD_ERRORS * noise / np.sqrt(replications)
        kept = _pareto.survivors(upper_bounds, count)
        return [members[i] for i in kept[np.argsort(upper_bounds[kept, 0], kind="stable")]]
