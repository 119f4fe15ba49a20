"""What the asynchronous genetic algorithms share: one population, changed a child at a time."""

import itertools
import math
import random
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal, NoReturn, TypeAlias

import numpy as np
from numpy.random import Generator
from pydantic import Field

from calibrant.engine.evaluator import Evaluator
from calibrant.methods._region import check_names
from calibrant.methods.evolve._genome import Bits, Coding, Genome
from calibrant.methods.optimise._optimiser import Optimiser
from calibrant.problem.problem import Problem

Uniform: TypeAlias = Callable[[], float]
"""Draws a number from 0 to below 1."""

Parents: TypeAlias = tuple[int, int]
"""Two places in the population. Others may have taken them by the time that a child returns."""

Replacement: TypeAlias = Annotated[
    Literal["worst", "nearer-parent", "both-parents"],
    Field(
        description='Whom a child is held against. It replaces the "worst" of the population, or '
        'its "nearer-parent" in bits, if it is no worse; with "both-parents" it replaces the '
        "nearer only if it beats both, which is slower and keeps more variety."
    ),
]

_FREE_CHILDREN_PER_FLIP = 4


@dataclass(slots=True, eq=False)
class Child:
    """One that is out to be run. A founder has no parents."""

    genome: Genome
    parents: Parents | None
    has_worker: bool = False


class Population:
    """Up to `size` genomes, each in a place of its own, with their losses."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.genomes: list[Genome] = []
        self.losses = np.empty(size)

    def merge(self, child: Child, loss: float, replacement: Replacement) -> None:
        """Give a child a vacant place, or one that it wins; or else drop it."""
        if loss == math.inf:
            return
        if len(self.genomes) < self.size:
            self.losses[len(self.genomes)] = loss
            self.genomes.append(child.genome)
        elif (place := self._place_won(child, loss, replacement)) is not None:
            self.genomes[place], self.losses[place] = child.genome, loss

    def _place_won(self, child: Child, loss: float, replacement: Replacement) -> int | None:
        if replacement == "worst" or child.parents is None:
            place = int(self.losses.argmax())
        else:
            first, second = child.parents
            if replacement == "both-parents" and loss >= min(
                self.losses[first], self.losses[second]
            ):
                return None
            to_first = np.count_nonzero(child.genome ^ self.genomes[first])
            to_second = np.count_nonzero(child.genome ^ self.genomes[second])
            place = first if to_first <= to_second else second
        return place if loss <= self.losses[place] else None  # a tie wins, to cross plateaus


class SteadyState(Optimiser):
    """A controller that breeds for each idle worker, and merges each run as it returns."""

    _traits = ("genetic",)

    population: int = Field(20, ge=2, description="How many points are kept to breed from.")
    mutation: float = Field(
        1, ge=0, le=100, description="How many of a child's bits are flipped, on average."
    )
    replacement: Replacement
    bits: Bits = None
    gray: bool = Field(
        True, description="Use Gray code, in which neighbouring values differ by one bit."
    )

    @abstractmethod
    def parents(self, population: Population, uniform: Uniform) -> Parents:
        """Choose whom to breed from, in a population of at least two."""

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> NoReturn:
        coding = Coding.of(problem, self.bits, gray=self.gray)
        population = Population(self.population)
        has_start = any(parameter.start is not None for parameter in problem.free)
        given = [coding.encode(problem.start)] if has_start else []
        founders = itertools.chain(given, (coding.random(rng) for _ in itertools.count()))
        uniform = random.Random(rng.bytes(16)).random  # much quicker than NumPy, one at a time
        started = busy = free_in_a_row = 0
        while True:
            while busy < evaluator.workers:
                # No worker waits for the first population: it gets a further founder, or a
                # child of those that are back.
                if started < self.population or len(population.genomes) < 2:
                    child = Child(next(founders), None)
                else:
                    child = self.breed(population, free_in_a_row, uniform)
                child.has_worker = evaluator.submit(coding.decode(child.genome), child)
                if child.has_worker:
                    started, busy, free_in_a_row = started + 1, busy + 1, 0
                else:
                    free_in_a_row += 1
            run = evaluator.wait()
            busy -= run.tag.has_worker
            population.merge(run.tag, run.loss, self.replacement)

    def breed(self, population: Population, free_in_a_row: int, uniform: Uniform) -> Child:
        """Crossover, then mutation, which grows for as long as it gives nothing new to run."""
        parents = self.parents(population, uniform)
        first, second = population.genomes[parents[0]], population.genomes[parents[1]]
        genome = crossed_at_two_points(first, second, uniform)
        flips = poisson(self.mutation, uniform) + free_in_a_row // _FREE_CHILDREN_PER_FLIP
        if not flips and genome.tobytes() in (first.tobytes(), second.tobytes()):
            flips = 1
        for _ in range(min(flips, genome.size)):
            genome[int(uniform() * genome.size)] ^= 1
        return Child(genome, parents)

    def check(self, problem: Problem) -> None:
        check_names("bits", self.bits, problem)


def crossed_at_two_points(first: Genome, second: Genome, uniform: Uniform) -> Genome:
    """The first, with a stretch of the second. The parents' order picks which of two children."""
    start, end = int(uniform() * (first.size + 1)), int(uniform() * (first.size + 1))
    if start > end:
        start, end = end, start
    child = first.copy()
    child[start:end] = second[start:end]
    return child


def poisson(mean: float, uniform: Uniform) -> int:
    """How many of very many bits flip, each by its own small chance; Knuth's method."""
    count, product, least = 0, uniform(), math.exp(-mean)
    while product > least:
        count, product = count + 1, product * uniform()
    return count
