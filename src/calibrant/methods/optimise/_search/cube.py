"""The coordinates in which the searches work."""

import numpy as np
from numpy.typing import NDArray

from calibrant.problem.parameter import Parameter
from calibrant.problem.series import Array
from calibrant.problem.space import Space

Mask = NDArray[np.bool_]

_WIDE = 100


class Cube:
    """The bounds as a unit cube, with logs where they are asked for or the bounds are wide.

    `low` and `high` are the bounds in the cube. They lie half a step inside it for whole numbers,
    so that the end values get as wide a share as the others.
    """

    def __init__(self, space: Space, guess_logs: bool = True) -> None:
        free = space.free
        # A start may lie beyond the bounds, within `limits`.
        self.lower = np.minimum(space.lower, space.start)
        self.upper = np.maximum(space.upper, space.start)
        self.guessed_log: Mask = np.array([guess_logs and _is_wide(parameter) for parameter in free])
        self.logarithmic: Mask = (space.logarithmic | self.guessed_log) & (self.lower > 0)
        self.choice: Mask = np.array([parameter.choices is not None for parameter in free])
        self.discrete = space.discrete
        self._grain = np.array([_grain(parameter) for parameter in free])
        self._step = np.array([parameter.step or 0.0 for parameter in free])
        self._origin = self._scaled(self.lower - 0.5 * self.discrete)
        self._width = self._scaled(self.upper + 0.5 * self.discrete) - self._origin
        self.low, self.high = self.unit(self.lower), self.unit(self.upper)

    def unit(self, point: Array) -> Array:
        """Where a point lies in the cube; one row a point."""
        return (self._scaled(point) - self._origin) / self._width

    def point(self, unit: Array) -> Array:
        """The inverse of `unit`, kept within the bounds. Nothing is rounded."""
        point: Array = self._origin + unit * self._width
        point[..., self.logarithmic] = np.exp(point[..., self.logarithmic])
        point = np.where(unit <= self.low, self.lower, np.maximum(point, self.lower))
        return np.where(unit >= self.high, self.upper, np.minimum(point, self.upper))

    def rounded(self, unit: Array) -> Array:
        """With each whole-numbered coordinate at its nearest value."""
        return np.where(self.discrete, self.unit(np.rint(self.point(unit))), unit)

    def grain(self, point: Array) -> Array:
        """The least move of each coordinate that rounding does not undo."""
        return self._length(point, self._grain)

    def step(self, point: Array) -> Array:
        """Each parameter's own `step`, or 0."""
        return self._length(point, self._step)

    def magnitude(self, point: Array) -> Array:
        """Each value's distance from zero. It is 1 where that says nothing of its scale."""
        return np.where(self.logarithmic | (point == 0), 1.0, np.abs(point) / self._width)

    def _length(self, point: Array, lengths: Array) -> Array:
        return self.unit(point + lengths) - self.unit(point)

    def _scaled(self, point: Array) -> Array:
        scaled = np.array(point, dtype=float)
        scaled[..., self.logarithmic] = np.log(scaled[..., self.logarithmic])
        return scaled


def _is_wide(parameter: Parameter) -> bool:
    low, high = parameter.bounds
    return parameter.scale is None and not parameter.prior and 0 < low <= high / _WIDE


def _grain(parameter: Parameter) -> float:
    if parameter.discrete:
        return 1.0
    return 0.0 if parameter.decimals is None else 10.0**-parameter.decimals
