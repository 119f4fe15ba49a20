"""NSGA-II, in steady state, with adaptive replication."""

import contextlib
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

from numpy.random import Generator
from pydantic import Field, PositiveInt

from calibrant.engine.evaluator import Evaluator, Stop
from calibrant.methods.evolve._front import Front
from calibrant.methods.evolve._members import Member, Population
from calibrant.methods.evolve._variation import Variation
from calibrant.methods.method import Method
from calibrant.problem.problem import Problem
from calibrant.series import Array

_MOST_FREE_CHILDREN = 20  # in a row, before random points are tried
_SHOWN_EVERY = 1.15  # the front is published whenever the runs have grown by this factor


class Nsga2(Method):
    """The trade-offs between the targets, each an objective of its own; Deb et al. (2002), with no
    generations, and with OpenMOLE's replication of promising points for a stochastic model.

    Pick it when targets conflict and you would rather see the choices than weight them. The result
    has a `front`, and its best is a compromise. On several workers its runs depend on the order of
    finishing.
    """

    method_kind = "multiobjective"
    depends_on = "order"

    uses_residuals: ClassVar[bool] = False

    population: int = Field(100, ge=2, description="How many points are kept to breed from.")
    reevaluate: float = Field(
        0.2, ge=0, lt=1, description="The share of the search's runs that replicate a member."
    )
    replications: PositiveInt = Field(100, description="The most results kept for a point.")
    statistic: Literal["median", "mean"] | Annotated[float, Field(gt=0, lt=1)] = Field(
        "median", description="What to take of a point's replications; a number is that quantile."
    )
    confirm: float = Field(
        0.15,
        ge=0,
        le=0.25,
        description="The share of the budget that measures the final front with fresh seeds.",
    )

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> None:
        evolution = _Evolution(self, problem, evaluator, rng)
        evaluator.reserve(
            lambda budget: int(self.confirm * budget) if problem.stochastic else 1,
            lambda _: evolution.conclude(),
        )
        try:
            while True:
                while evolution.busy < evaluator.workers and evolution.start_one():
                    pass
                evolution.take_one()
        except (Stop, KeyboardInterrupt) as ending:
            evolution.wind_up(waiting=isinstance(ending, Stop))
            raise

    def default_runs(self, problem: Problem) -> int:
        return max(10_000 if problem.stochastic else 5000, 400 * problem.dimension)


class _Evolution:
    """Breeds for each idle worker, and merges each run as it returns."""

    def __init__(
        self, options: Nsga2, problem: Problem, evaluator: Evaluator, rng: Generator
    ) -> None:
        self._options, self._problem, self._evaluator, self._rng = options, problem, evaluator, rng
        self._population = Population(
            problem, options.population, options.replications, options.statistic
        )
        self._front = Front(
            problem, evaluator, self._population, options.replications, options.statistic
        )
        self._variation = Variation(problem, rng)
        self._given = [problem.start] if any(p.start is not None for p in problem.free) else []
        self._started = self._finished = self._owed = self._free_in_a_row = self.busy = 0
        self._shown = self._concluded = 0

    def start_one(self) -> bool:
        """Submit a point, and return whether it took a worker: a refused or known one is free."""
        point, member = self._choose()
        ticket = _Ticket(member)
        ticket.has_worker = self._evaluator.submit(point, ticket)
        self._owed += 1
        self._started += ticket.has_worker or len(self._population.ranked) > self._started
        self.busy += ticket.has_worker
        self._free_in_a_row = 0 if ticket.has_worker else self._free_in_a_row + 1
        return ticket.has_worker

    def take_one(self) -> None:
        """Wait for the next run, and merge it."""
        run = self._evaluator.wait()
        self._owed -= 1
        self.busy -= run.tag.has_worker
        self._finished += run.tag.has_worker
        self._population.merge(run, run.tag.member)
        if self._finished > _SHOWN_EVERY * self._shown + 10:
            self._shown = self._finished
            self._front.publish_so_far(self._finished)

    def conclude(self) -> None:
        """Take the runs that are out, and spend the reserve on the front."""
        while self._owed:
            self.take_one()
        self._concluded = self._finished
        self._front.conclude(self._finished)

    def wind_up(self, *, waiting: bool) -> None:
        """Where the end came without a conclusion, publish the front as it stands."""
        with contextlib.suppress(Stop):
            while waiting and self._owed:
                self.take_one()
        if self._finished > self._concluded:
            self._front.publish_so_far(self._finished)

    def _choose(self) -> tuple[Array, Member | None]:
        problem, population, rng = self._problem, self._population, self._rng
        if self._given:
            return self._given.pop(), None
        founding = self._started < self._options.population or not population.ranked
        if founding or self._free_in_a_row > _MOST_FREE_CHILDREN:
            return problem.from_prior(rng.random(problem.dimension)), None
        first = population.tournament(rng)
        if problem.stochastic and rng.random() < self._options.reevaluate:
            return first.point, first
        child = self._variation.child(first.unit, population.tournament(rng).unit)
        return problem.from_unit(child), None


@dataclass
class _Ticket:
    member: Member | None
    has_worker: bool = False
