"""A regular grid."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from calibrant.methods.design._grid import GridDesign
from calibrant.problem.problem import Problem
from calibrant.problem.series import Array


class Sweep(GridDesign):
    """Every combination of evenly spaced values, from `min` to `max` on each parameter's scale.

    Pick it to map the loss over two or three parameters; beyond that the grid grows too large.
    """

    def place(
        self, problem: Problem, cells: NDArray[np.intp], shape: list[int], rng: Generator
    ) -> Array:
        axes = [
            (np.geomspace if log else np.linspace)(low, high, count)
            for low, high, count, log in zip(
                problem.lower, problem.upper, shape, problem.logarithmic, strict=True
            )
        ]
        return np.column_stack([axis[index] for axis, index in zip(axes, cells.T, strict=True)])
