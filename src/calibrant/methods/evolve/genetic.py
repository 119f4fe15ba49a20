"""A generational genetic algorithm on bits."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

from numpy.random import Generator
from pydantic import Field, PositiveInt, model_validator

from calibrant.engine.evaluator import Evaluator
from calibrant.errors import StudyError
from calibrant.methods._draws import Draws
from calibrant.methods._ranking import Evaluate, Scored, scoring
from calibrant.methods._region import check_names
from calibrant.methods.evolve._genome import Bits, Coding, Genome, favouring_first
from calibrant.methods.optimise._optimiser import Optimiser
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem

_NEW_SHARE, _BARREN_GENERATIONS = 0.25, 4


class Member(NamedTuple):
    """One of the population."""

    genome: Genome
    scored: Scored


class Genetic(Optimiser):
    """Replaces the worst of a population by mutants, crosses and adaptations of the best; the
    genetic algorithm of MPCOTool.

    Pick it for a rugged loss over whole numbers and choices, when runs are cheap or workers many.
    It settles the last digits slowly, so follow it with a stage of `climb`.
    """

    population: int = Field(60, ge=3, description="How many points a generation has.")
    generations: PositiveInt | None = Field(
        None,
        description="How many, the random first one included. Default: all that the budget "
        "allows, starting anew whenever the population has become inbred.",
    )
    mutation: float = Field(
        0.2, ge=0, lt=1, description="The share replaced by copies with any one bit flipped."
    )
    reproduction: float = Field(
        0.3, ge=0, lt=1, description="The share replaced by crosses of two parents."
    )
    adaptation: float = Field(
        0.2, ge=0, lt=1, description="The share replaced by copies with a small change."
    )
    bits: Bits = None

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        coding = Coding.of(problem, self.bits)
        has_start = any(parameter.start is not None for parameter in problem.free)
        founders = [coding.encode(problem.start)] if has_start else []
        evaluate = scoring(evaluator)
        history = self.evolution(coding, evaluate, rng, founders)
        if self.generations:
            for _ in itertools.islice(history, self.generations):
                pass
            return Findings(reason=f"its {self.generations} generations are done", converged=False)
        while self._until_inbred(history, evaluator):
            history = self.evolution(coding, evaluate, rng)
        return Findings(
            reason="a new population holds only points that are already run, or refused",
            converged=True,
        )

    def evolution(
        self, coding: Coding, evaluate: Evaluate, rng: Draws, founders: Sequence[Genome] = ()
    ) -> Iterator[Scored]:
        """Breed without end, giving the best of each generation."""
        born = [*founders, *(coding.random(rng) for _ in range(self.population - len(founders)))]
        survivors: list[Member] = []
        while True:
            members = survivors + list(map(Member, born, evaluate(map(coding.decode, born))))
            survivors = ranked(members)[: self.population - sum(self.births)]
            yield survivors[0].scored
            born = self.children([each.genome for each in survivors], coding, rng)

    def children(self, parents: Sequence[Genome], coding: Coding, rng: Draws) -> list[Genome]:
        """Breed from parents in order of rank. The children fill the population from its end."""

        def pick() -> int:
            return favouring_first(len(parents), rng)

        def cross() -> Genome:
            first = second = pick()
            while second == first:
                second = pick()
            return coding.crossed(parents[first], parents[second], rng)

        mutants, crosses, adaptations = self.births
        return [
            *(coding.mutated(parents[pick()], rng) for _ in range(mutants)),
            *(cross() for _ in range(crosses)),
            *(coding.adapted(parents[pick()], rng) for _ in range(adaptations)),
        ][::-1]

    @property
    def births(self) -> list[int]:
        """How many mutants, crosses and adaptations each generation has."""
        shares = self.mutation, self.reproduction, self.adaptation
        return [int(share * self.population) for share in shares]

    def default_runs(self, problem: Problem) -> int:
        bred = (
            self.population + (self.generations - 1) * sum(self.births) if self.generations else 0
        )
        return super().default_runs(problem) + bred

    def check(self, problem: Problem) -> None:
        check_names("bits", self.bits, problem)

    def _until_inbred(self, history: Iterator[Scored], evaluator: Evaluator) -> bool:
        """Breed until few children are new, and say whether any run was made."""
        first, barren = evaluator.remaining, 0
        while barren < _BARREN_GENERATIONS:
            before = evaluator.remaining
            next(history)
            is_barren = 0 <= before - evaluator.remaining < _NEW_SHARE * sum(self.births)
            barren = barren + 1 if is_barren else 0
        return evaluator.remaining != first

    @model_validator(mode="after")
    def _check_shares(self) -> Self:
        children = sum(self.births)
        if not 1 <= children <= self.population - 2:
            raise StudyError(
                f"mutation, reproduction and adaptation replace {children} of a population of "
                f"{self.population}. Choose them so that at least 1 is replaced and 2 survive."
            )
        return self


def ranked(members: Sequence[Member]) -> list[Member]:
    """Best first. Ties fall as in MPCOTool: to the later block of 32, then to the earlier place."""
    order = sorted(range(len(members)), key=lambda i: (members[i].scored.loss, -(i // 32), i))
    return [members[i] for i in order]
