"""The Sobol' sequence."""

from collections.abc import Iterator

from numpy.random import Generator

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.design._random import BLOCK, RandomDesign, block_sizes
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem
from calibrant.problem.series import Array


class Sobol(RandomDesign):
    """A scrambled low-discrepancy sequence through the priors; Sobol' (1967).

    Pick it to cover the ranges evenly: it stays even when cut short, and when extended.
    """

    def blocks(self, size: int, dimension: int, rng: Generator) -> Iterator[Array]:
        from scipy.stats import qmc

        sequence = qmc.Sobol(dimension, rng=rng)
        return (sequence.random(BLOCK)[:rows] for rows in block_sizes(size))

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        # One sequence, however often the budget is raised.
        blocks = map(problem.from_prior, self.blocks(2**30, problem.dimension, rng))
        points = (point for block in blocks for point in block)
        while size := evaluator.remaining:
            for _ in evaluator.stream(next(points) for _ in range(size)):
                pass
        return Findings()
