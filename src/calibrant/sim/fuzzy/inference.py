"""The five layers. The first axis of an array counts labels or rules."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]

# A bell is never 0, so the strengths have a sum to divide by. This keeps that true of floats.
_FARTHEST = 1e300


def bell(x: Array, centre: Array, width: Array, exponent: Array) -> Array:
    """Layer 1: Jang's membership, 1 at the centre and 1/2 at a `width` from it."""
    with np.errstate(over="ignore"):
        distance: Array = np.abs((x - centre) / width) ** (2 * exponent)
    membership: Array = 1 / (1 + np.minimum(distance, _FARTHEST))
    return membership


def strengths(memberships: Sequence[Array]) -> Array:
    """Layer 2: the least membership of each combination of labels, the last input fastest."""
    least = memberships[0]
    for membership in memberships[1:]:
        pairs = np.minimum(least[:, None], membership)
        least = pairs.reshape(len(least) * len(membership), *pairs.shape[2:])
    return least


def blend(strength: Array, outputs: Array) -> Array:
    """Layers 3 to 5: normalise the strengths, multiply by the rules' outputs, and add up."""
    weighted: Array = (strength * outputs).sum(axis=0) / strength.sum(axis=0)
    return weighted
