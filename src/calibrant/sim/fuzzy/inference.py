"""Zero-order Sugeno inference, in Jang's (1993) five layers.

The first axis of an array counts labels or rules.
"""

from collections.abc import Sequence

import numpy as np

from calibrant.series import Array

# Keeps memberships from underflowing to 0, so that the firing strengths can be normalised.
_MAX_DISTANCE = 1e300


def generalised_bell(x: Array, centre: Array, width: Array, exponent: Array) -> Array:
    """Layer 1: the membership function, 1 at the centre and 1/2 at a `width` from it."""
    with np.errstate(over="ignore"):
        distance: Array = np.abs((x - centre) / width) ** (2 * exponent)
    membership: Array = 1 / (1 + np.minimum(distance, _MAX_DISTANCE))
    return membership


def firing_strengths(memberships: Sequence[Array]) -> Array:
    """Layer 2: the minimum t-norm over each combination of labels, the last input fastest."""
    strength = memberships[0]
    for membership in memberships[1:]:
        pairs = np.minimum(strength[:, None], membership)
        strength = pairs.reshape(len(strength) * len(membership), *pairs.shape[2:])
    return strength


def defuzzify(strength: Array, outputs: Array) -> Array:
    """Layers 3 to 5: the average of the consequents, weighted by normalised firing strength."""
    weighted: Array = (strength * outputs).sum(axis=0) / strength.sum(axis=0)
    return weighted
