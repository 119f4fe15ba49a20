"""The Sobol' sequence."""

from collections.abc import Iterator

from numpy.random import Generator

from calibrant.engine.evaluator import Evaluator
from calibrant.methods._region import Region
from calibrant.methods.design._random import BLOCK, RandomDesign, block_sizes, placed
from calibrant.series import Array


class Sobol(RandomDesign):
    """A scrambled low-discrepancy sequence through the priors; Sobol' (1967).

    Pick it to cover the ranges evenly: it stays even when cut short, and when extended.
    """

    def blocks(self, size: int, dimension: int, rng: Generator) -> Iterator[Array]:
        from scipy.stats import qmc

        sequence = qmc.Sobol(dimension, rng=rng)
        return (sequence.random(BLOCK)[:rows] for rows in block_sizes(size))

    def spend(self, region: Region, evaluator: Evaluator, rng: Generator) -> None:
        # One sequence, however often the budget is raised.
        points = placed(region, self.blocks(2**30, region.dimension, rng))
        while size := evaluator.remaining:
            for _ in evaluator.stream(next(points) for _ in range(size)):
                pass
