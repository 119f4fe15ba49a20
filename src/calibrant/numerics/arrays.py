"""Small operations on arrays."""

import numpy as np
from numpy.typing import NDArray

from calibrant.series import Array


def column_scales(table: Array) -> Array:
    """Each column's standard deviation, or 1 where it does not vary."""
    return np.where(np.ptp(table, axis=0) > 0, np.maximum(table.std(axis=0), 1e-150), 1.0)


def evenly_spaced(size: int, limit: int) -> NDArray[np.intp]:
    """At most `limit` indices below `size`, evenly spaced from the first to the last."""
    return np.rint(np.linspace(0, size - 1, min(size, limit))).astype(np.intp)
