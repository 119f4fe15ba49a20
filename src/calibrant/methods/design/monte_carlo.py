"""Monte Carlo sampling."""

from collections.abc import Iterator

from calibrant.methods._draws import Draws
from calibrant.methods.design._random import RandomDesign, block_sizes
from calibrant.series import Array


class MonteCarlo(RandomDesign):
    """Monte Carlo sampling: independent draws from the priors.

    Pick it when the runs must be a plain random sample. `sobol` covers the ranges more evenly.
    """

    def blocks(self, size: int, dimension: int, rng: Draws) -> Iterator[Array]:
        return (rng.random((rows, dimension)) for rows in block_sizes(size))
