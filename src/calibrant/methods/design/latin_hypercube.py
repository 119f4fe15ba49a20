"""Latin hypercube sampling."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from calibrant.methods.design._random import BLOCK, RandomDesign
from calibrant.series import Array


class LatinHypercube(RandomDesign):
    """One point in each of `max_runs` equal slices of every prior; McKay et al. (1979).

    Pick it to see how the loss depends on each parameter, with a budget known beforehand.
    """

    def blocks(self, size: int, dimension: int, rng: Generator) -> Iterator[Array]:
        # SciPy's would hold the whole design in doubles; this holds only the order of the slices.
        slices = np.tile(np.arange(size, dtype=np.min_scalar_type(size)), (dimension, 1))
        rng.permuted(slices, axis=1, out=slices)
        for start in range(0, size, BLOCK):
            block = slices[:, start : start + BLOCK].T
            yield (block + rng.random(block.shape)) / size
