"""What the designs that draw `max_runs` points share."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

from numpy.random import Generator

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.method import Method
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem
from calibrant.problem.series import Array

BLOCK = 1024


class RandomDesign(Method):
    """Draws from the priors, a block at a time, so that memory does not grow with the budget."""

    uses_residuals: ClassVar[bool] = False

    @abstractmethod
    def blocks(self, size: int, dimension: int, rng: Generator) -> Iterator[Array]:
        """`size` points in the unit cube, in blocks of at most `BLOCK` rows."""

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        # Again and again: refused and repeated points are free, and the budget may be raised.
        while size := evaluator.remaining:
            blocks = map(problem.from_prior, self.blocks(size, problem.dimension, rng))
            for _ in evaluator.stream(point for block in blocks for point in block):
                pass
        return Findings()

    def default_runs(self, problem: Problem) -> int:
        return 1000


def block_sizes(size: int) -> Iterator[int]:
    """The sizes of the blocks that make up `size` points."""
    return (min(BLOCK, size - start) for start in range(0, size, BLOCK))
