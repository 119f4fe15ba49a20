"""The little that some methods ask of a random generator, so that another can be handed in."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from calibrant.series import Array


class Draws(Protocol):
    """NumPy's `Generator` is one. Arrays are filled row by row."""

    def random(self, size: int | tuple[int, ...]) -> Array:
        """Uniform numbers from 0 to below 1."""

    def integers(self, below: int, /, *, size: int) -> NDArray[np.int64]:
        """Uniform whole numbers from 0 to `below` - 1."""
