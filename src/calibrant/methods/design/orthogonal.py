"""Stratified sampling on a grid."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from calibrant.methods.design._grid import GridDesign
from calibrant.problem.problem import Problem
from calibrant.problem.series import Array


class Orthogonal(GridDesign):
    """One random point in each cell of a grid.

    Pick it over `sweep` to cover as evenly while trying a new value of every parameter in each run.
    """

    def place(
        self, problem: Problem, cells: NDArray[np.intp], shape: list[int], rng: Generator
    ) -> Array:
        return problem.from_prior((cells + rng.random(cells.shape)) / shape)
