"""The part of NumPy's `Generator` that MPCOTool's methods use, so that GSL's can replace it."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from calibrant.series import Array


class Draws(Protocol):
    """A source of random draws, such as NumPy's `Generator`. Arrays are filled row by row."""

    def random(self, size: int | tuple[int, ...]) -> Array:
        """Uniform variates on [0, 1)."""

    def integers(self, below: int, /, *, size: int) -> NDArray[np.int64]:
        """Uniform integers from 0 to `below` - 1."""
