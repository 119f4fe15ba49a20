"""Scaling of the parameters to a unit cube, in which the solvers work."""

import numpy as np
from numpy.typing import NDArray

from calibrant.problem.parameter import Parameter
from calibrant.problem.space import Space
from calibrant.series import Array

Mask = NDArray[np.bool_]

# Heuristic constants.
_LOG_SCALE_RATIO = 100  # of the bounds, from which a parameter with no `scale` is searched in logs
_DEFAULT_MAGNITUDE = 10.0  # assumed for a parameter whose value is zero
_MIN_MAGNITUDE = 1e-2  # of a range, or of 1 if that is less


class UnitCube:
    """The bounds as a unit cube, with logs where they are asked for or the bounds are wide.

    The cube reaches from `corner` to `corner` + 1. Zero stays at zero where the bounds span it, so
    that bounds such as -1e10 to 1e10 cost no digits. `low` and `high` are the bounds in the cube:
    for integers half a step inside it, so that the end values get as wide a share as others.
    """

    def __init__(self, space: Space, guess_logs: bool = True) -> None:
        free = space.free
        # A start may lie beyond the bounds, within `limits`.
        self.lower = np.minimum(space.lower, space.start)
        self.upper = np.maximum(space.upper, space.start)
        self.guessed_log: Mask = np.array(
            [guess_logs and _spans_decades(parameter) for parameter in free]
        )
        self.logarithmic: Mask = (space.logarithmic | self.guessed_log) & (self.lower > 0)
        self.choice: Mask = np.array([parameter.choices is not None for parameter in free])
        self.discrete = space.discrete
        self._resolution = np.array([_resolution(parameter) for parameter in free])
        self._step = np.array([parameter.step or 0.0 for parameter in free])
        first = self._scaled(self.lower - 0.5 * self.discrete)
        last = self._scaled(self.upper + 0.5 * self.discrete)
        self._origin = np.where(self.logarithmic, first, np.clip(0.0, first, last))
        self._width = last - first
        self.corner: Array = (first - self._origin) / self._width
        self.low, self.high = self.unit(self.lower), self.unit(self.upper)

    def unit(self, point: Array) -> Array:
        """Where a point lies in the cube; one row a point."""
        unit: Array = (self._scaled(point) - self._origin) / self._width
        return unit

    def point(self, unit: Array) -> Array:
        """The inverse of `unit`, kept within the bounds. Nothing is rounded."""
        point: Array = self._origin + unit * self._width
        point[..., self.logarithmic] = np.exp(point[..., self.logarithmic])
        point = np.where(unit <= self.low, self.lower, np.maximum(point, self.lower))
        return np.where(unit >= self.high, self.upper, np.minimum(point, self.upper))

    def rounded(self, unit: Array) -> Array:
        """With each integer coordinate at its nearest value."""
        point = self.point(unit)
        nearest = self.unit(np.where(self.discrete, np.rint(point), point))
        return np.where(self.discrete, nearest, unit)

    def resolution(self, point: Array) -> Array:
        """The smallest step in each coordinate that rounding does not undo."""
        return self._length(point, self._resolution)

    def step(self, point: Array) -> Array:
        """Each parameter's own `step`, or 0."""
        return self._length(point, self._step)

    def magnitude(self, point: Array) -> Array:
        """Each value's distance from zero, as an estimate of its typical size."""
        sizes = np.where(point == 0, _DEFAULT_MAGNITUDE, np.abs(point))
        return np.where(self.logarithmic | self.discrete, 1.0, sizes / self._width)

    def relative_step(self, point: Array) -> Array:
        """The length in the cube of a change by each value's own size, which has a floor."""
        sizes = np.maximum(np.abs(point), _MIN_MAGNITUDE * np.minimum(self._width, 1.0))
        lengths: Array = np.where(self.logarithmic, 1.0, sizes) / self._width
        return lengths

    def inward(self, unit: Array) -> Array:
        """For each coordinate, the sign of a move towards the middle."""
        return np.where(unit < self.corner + 0.5, 1.0, -1.0)

    def _length(self, point: Array, lengths: Array) -> Array:
        relative = np.log1p(lengths / np.where(self.logarithmic, point, 1.0))
        length: Array = np.where(self.logarithmic, relative, lengths) / self._width
        return length

    def _scaled(self, point: Array) -> Array:
        scaled = np.array(point, dtype=float)
        scaled[..., self.logarithmic] = np.log(scaled[..., self.logarithmic])
        return scaled


def _spans_decades(parameter: Parameter) -> bool:
    low, high = parameter.bounds
    return parameter.scale is None and not parameter.prior and 0 < low <= high / _LOG_SCALE_RATIO


def _resolution(parameter: Parameter) -> float:
    if parameter.discrete:
        return 1.0
    return 0.0 if parameter.decimals is None else 10.0**-parameter.decimals
