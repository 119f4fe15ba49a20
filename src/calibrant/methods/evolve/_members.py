"""The population of NSGA-II, whose members gather replications."""

from collections import deque

import numpy as np
from numpy.random import Generator

from calibrant.methods._replicating import Statistic, estimate
from calibrant.methods.evolve import _pareto
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array

MOST_ON_FRONT = 1000


class Member:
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


def objectives_of(members: list[Member]) -> Array:
    """A row a member."""
    return np.array([member.objectives for member in members])


class Population:
    """The members to breed from. Arrivals join a few at a time, as ranking is costly."""

    def __init__(
        self, problem: Problem, size: int, replications: int, statistic: Statistic
    ) -> None:
        self._problem, self._size = problem, size
        self._replications, self._statistic = replications, statistic
        self._by_point: dict[bytes, Member] = {}
        self._arrivals = 0
        self._archive: list[Member] = []
        self.ranked: list[Member] = []  # the fittest first

    def merge(self, run: Run, member: Member | None) -> None:
        """Add a run, which replicates `member` if that is given."""
        if not run.ok:
            return
        key = run.point.tobytes()
        if key in self._by_point and not self._problem.stochastic:
            return
        member = self._by_point.setdefault(
            key, member or Member(self._problem, run, self._replications)
        )
        member.add(self._problem, run, self._statistic)
        if not self._problem.stochastic:
            self._archive.append(member)
        self._arrivals += 1
        if self._arrivals * 10 >= len(self.ranked):
            self.rank()

    def rank(self) -> None:
        """Keep the best, and order them by front and then by the room around them."""
        members = list(self._by_point.values())
        objectives = objectives_of(members)
        if self._problem.stochastic:
            # As one more objective: a point that was lucky once cannot beat a well-tried one.
            objectives = np.column_stack([objectives, [1 / len(each.results) for each in members]])
        kept = _pareto.survivors(objectives, self._size)
        order = np.lexsort((-_pareto.crowding(objectives[kept]), _pareto.ranks(objectives[kept])))
        self.ranked = [members[i] for i in kept[order]]
        self._by_point = {member.point.tobytes(): member for member in self.ranked}
        self._arrivals = 0
        if len(self._archive) > 2 * MOST_ON_FRONT:
            self.front()

    def tournament(self, rng: Generator) -> Member:
        """The fitter of two members."""
        return self.ranked[int(min(rng.random(), rng.random()) * len(self.ranked))]

    def front(self) -> list[Member]:
        """Those not dominated: of all runs so far, or for a stochastic model of the population."""
        members = list(self._by_point.values()) if self._problem.stochastic else self._archive
        if not members:
            return []
        objectives = objectives_of(members)
        best = _pareto.non_dominated(objectives)
        front = [members[i] for i in best[_pareto.thinned(objectives[best], MOST_ON_FRONT)]]
        if not self._problem.stochastic:
            self._archive = list(front)
        return front

    def contenders(self, count: int) -> list[Member]:
        """The members most likely to be truly on the front, each handicapped by its uncertainty."""
        members = list(self._by_point.values())
        width = members[0].objectives.size
        spreads = [np.var(m.results, axis=0, ddof=1)[:width] for m in members if len(m.results) > 1]
        noise = np.sqrt(np.median(spreads, axis=0)) if spreads else np.zeros(width)
        tried = np.array([[len(member.results)] for member in members])
        cautious = objectives_of(members) + 2 * noise / np.sqrt(tried)
        kept = _pareto.survivors(cautious, count)
        return [members[i] for i in kept[np.argsort(cautious[kept, 0], kind="stable")]]
