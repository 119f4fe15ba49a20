"""Grid search."""

import numpy as np
from numpy.typing import NDArray

from calibrant.methods._draws import Draws
from calibrant.methods._region import Region
from calibrant.methods.design._grid import GridDesign
from calibrant.series import Array


class Sweep(GridDesign):
    """Grid search: every combination of evenly spaced values from `min` to `max`, on each
    parameter's scale.

    Pick it to map the loss over two or three parameters; beyond that the grid grows too large.
    """

    def place(self, region: Region, cells: NDArray[np.intp], shape: list[int], rng: Draws) -> Array:
        last = np.array(shape) - 1
        points = region.unscaled(
            region.scaled(region.lower) + cells * (region.width / np.maximum(last, 1))
        )
        for i in np.flatnonzero(region.logarithmic & ~region.discrete):  # 10, not 10.000000000002
            points[:, i] = np.geomspace(region.lower[i], region.upper[i], shape[i])[cells[:, i]]
        # Rounding must not keep the grid from a limit, where the best value often lies.
        at_limit = (cells == last) & (last > 0) & (region.upper == region.ceiling)
        return np.where(at_limit, region.upper, np.minimum(points, region.ceiling))
