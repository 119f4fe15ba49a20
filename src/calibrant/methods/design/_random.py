"""What the designs that draw `max_runs` points share."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator, Sequence

from numpy.random import Generator

from calibrant.engine.evaluator import Evaluator
from calibrant.methods._ranking import Scored, lowest, scoring
from calibrant.methods._region import Region
from calibrant.methods.design._refinement import RefinedDesign
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem
from calibrant.series import Array

BLOCK = 1024


class RandomDesign(RefinedDesign):
    """Draws from the priors, a block at a time, so that memory does not grow with the budget."""

    @abstractmethod
    def blocks(self, size: int, dimension: int, rng: Generator) -> Iterator[Array]:
        """`size` points in the unit cube, in blocks of at most `BLOCK` rows."""

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        region, evaluate = Region.of(problem, priors=True), scoring(evaluator)
        elite: list[Scored] = []
        for to_go in range(self.iterations, 1, -1):
            size = max(1, evaluator.remaining // to_go)
            batch = evaluate(placed(region, self.blocks(size, region.dimension, rng)))
            elite = lowest(itertools.chain(elite, batch), self.keep or max(4, size // 20))
            if self.keep or len(elite) > 1:  # one lucky run among failures spans no range
                region = self.refined(region, elite)
        self.spend(region, evaluator, rng)
        return Findings()

    def spend(self, region: Region, evaluator: Evaluator, rng: Generator) -> None:
        """The last iteration, which takes all that is left of the budget."""
        # Again and again: refused and repeated points are free, and the budget may be raised.
        while size := evaluator.remaining:
            for _ in evaluator.stream(placed(region, self.blocks(size, region.dimension, rng))):
                pass

    def margin(self, region: Region, spread: Array, shape: Sequence[int]) -> Array:
        return (0.5 if self.tolerance is None else self.tolerance) * spread * 0.5

    def default_runs(self, problem: Problem) -> int:
        return 1000 * self.iterations


def placed(region: Region, blocks: Iterator[Array]) -> Iterator[Array]:
    """The points of a region that blocks in the unit cube stand for."""
    return (point for block in blocks for point in region.at(block))


def block_sizes(size: int) -> Iterator[int]:
    """The sizes of the blocks that make up `size` points."""
    return (min(BLOCK, size - start) for start in range(0, size, BLOCK))
