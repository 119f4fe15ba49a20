"""Finite-difference Jacobians: with given steps, and with steps adapted to the function's noise.

A function takes a batch of points, so that they can be evaluated in parallel, and may fail at some.
`scipy.differentiate` allows for no failure, and takes about ten evaluations a variable.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calibrant.series import Array

# For each point: the point as evaluated, after any rounding, and f(point) - f(x). None if f failed.
Differences = Callable[[Array], list[tuple[Array, Array] | None]]

# Heuristic constants. A relative step is a share of the variable's typical size, and relative
# noise is a share of the norm of the difference.
_MAX_ROUNDS = 5  # of lengthening the steps
_CENTRAL_STEP = 5e-3  # above this relative step, a difference is made central
_TARGET_NOISE, _MAX_NOISE = 0.02, 0.2  # relative noise that is aimed at, and still usable
_MAX_TRUNCATION_ERROR = 0.01  # cap on its estimate, which knows nothing of the true curvature
_MIN_GROWTH, _MAX_NOISE_GROWTH = 2, 30  # factors on a step; the latter while all is noise
_ROUNDED_GROWTH, _MAX_ROUNDED_STEP = 3, 10  # for a step that is rounded away; in maximum steps
_NO_EFFECT_STEP = 0.1  # share of the maximum step, from which no change means a zero derivative
_CHECK_FRACTION = 0.6  # of each step, in the linearity check


def forward_differences(function: Callable[[Array], Array], steps: Array) -> tuple[Array, Array]:
    """Return f(0), and f(step) - f(0) for each row of `steps`, from one batch of evaluations.

    `function` maps offsets from the base point to values, a row each; the first offset is zero.
    """
    values = function(np.vstack([np.zeros(steps.shape[1]), steps]))
    return values[0], values[1:] - values[0]


@dataclass(frozen=True)
class JacobianEstimate:
    """A Jacobian, and the relative error of each column.

    A column is zero if its variable has no effect, or if it is not `measured`.
    """

    jacobian: Array
    errors: Array
    measured: NDArray[np.bool_]


@dataclass
class FiniteDifference:
    """The difference in variable `index`: the next `step` to try, and what the last one gave."""

    index: int
    typical_size: float
    max_step: float
    step: float
    dx: float = 0.0
    df: Array | None = None
    noise: float = math.inf  # relative to |df|
    central: bool = False

    @property
    def is_final(self) -> bool:
        """Whether the step is at its maximum, or a longer one would add to the total error."""
        acceptable = min(max(_TARGET_NOISE, 2 * abs(self.dx) / self.typical_size), _MAX_NOISE)
        return self.noise <= acceptable or abs(self.step) >= self.max_step

    @property
    def error(self) -> float:
        """The relative error: noise plus truncation."""
        h = abs(self.dx) / self.typical_size
        return self.noise + min(h**2 if self.central else h / 2, _MAX_TRUNCATION_ERROR)

    def lengthen(self) -> None:
        """Grow the step to where noise and truncation error balance."""
        noise = min(self.noise, 1.0)
        balanced = math.sqrt(noise * self.typical_size / abs(self.step))
        growth = max(balanced, _MAX_NOISE_GROWTH * noise**2, _MIN_GROWTH)
        self.step = math.copysign(min(abs(self.step) * growth, self.max_step), self.step)


def adaptive_jacobian(
    function: Differences,
    x: Array,
    outputs: int,
    columns: list[FiniteDifference],
    remaining: Callable[[], int],
    known_noise: float = 0.0,
) -> JacobianEstimate:
    """The Jacobian at `x` by forward differences, lengthened where noise swamps them.

    A smooth function costs one evaluation a column, and one to estimate the noise in a difference
    unless that is known. Long steps are made central. `remaining` gives the evaluations left.
    """
    stencil, pending = _Stencil(function, x, remaining), columns
    for _ in range(_MAX_ROUNDS):
        taken = stencil.one_sided(pending)
        noise = known_noise or stencil.estimate_noise(taken)
        for column in taken:
            assert column.df is not None
            norm = float(np.linalg.norm(column.df))
            column.noise = noise / norm if norm else math.inf
        pending = [column for column in pending if not column.is_final]
        if not (pending and remaining()):
            break
        for column in pending:
            column.lengthen()
    usable = [column for column in columns if column.noise <= _MAX_NOISE]
    stencil.make_central([c for c in usable if abs(c.dx) > _CENTRAL_STEP * c.typical_size])

    jacobian, errors = np.zeros((outputs, len(columns))), np.zeros(len(columns))
    measured = np.zeros(len(columns), dtype=bool)
    for j, column in enumerate(columns):
        if column.df is not None and column.noise <= _MAX_NOISE:
            jacobian[:, j], errors[j], measured[j] = column.df / column.dx, column.error, True
        elif column.df is not None and abs(column.dx) >= _NO_EFFECT_STEP * column.max_step:
            measured[j] = column.noise > 1 or not column.df.any()  # nothing above the noise
    return JacobianEstimate(jacobian, errors, measured)


class _Stencil:
    """Evaluates the function around `x`."""

    def __init__(self, function: Differences, x: Array, remaining: Callable[[], int]) -> None:
        self._function, self._x, self._remaining = function, x, remaining
        self._noise = 0.0

    def one_sided(self, columns: list[FiniteDifference]) -> list[FiniteDifference]:
        """Take each step, backwards if forwards fails; return the columns that got a difference."""
        taken, flipped = [], set()
        while columns := columns[: self._remaining()]:
            retry = []
            for column, dx, df in self._step(columns, [each.step for each in columns]):
                if dx:
                    column.dx, column.df = dx, df
                    taken.append(column)
                elif df is not None and abs(column.step) < _MAX_ROUNDED_STEP * column.max_step:
                    column.step *= _ROUNDED_GROWTH
                    retry.append(column)
                elif column.index not in flipped:
                    flipped.add(column.index)
                    column.step *= -1
                    retry.append(column)
            columns = retry
        return taken

    def estimate_noise(self, columns: list[FiniteDifference]) -> float:
        """The noise in one difference, from a step in all variables less its linear prediction."""
        columns = [column for column in columns if column.df is not None and column.df.any()]
        indices, dx = [column.index for column in columns], [column.dx for column in columns]
        # Alternating signs, so that the noise of f(x) does not add up. Failing that, a convex
        # combination of the steps, which keeps to the bounds and to convex constraints.
        alternating = np.resize([_CHECK_FRACTION, -_CHECK_FRACTION], len(dx))
        for fractions in (alternating, np.full(len(dx), _CHECK_FRACTION / max(len(dx), 1))):
            if not (columns and self._remaining()):
                break
            point = self._x.copy()
            point[indices] += fractions * dx
            if evaluated := self._function(point[None])[0]:
                point, df = evaluated
                weights = (point - self._x)[indices] / dx
                residual = df - weights @ np.array([column.df for column in columns])
                variance = 1 + weights @ weights + (1 - weights.sum()) ** 2  # in that of one value
                self._noise = float(np.linalg.norm(residual)) * math.sqrt(2 / variance)
                break
        return self._noise

    def make_central(self, columns: list[FiniteDifference]) -> None:
        """Add the opposite step, where it succeeds, which cancels the second-order term."""
        columns = columns[: self._remaining()]
        for column, dx, df in self._step(columns, [-each.dx for each in columns]):
            if dx and df is not None and column.df is not None:
                column.df = (column.df - df) * column.dx / (column.dx - dx)
                column.noise, column.central = column.noise / 2, True

    def _step(
        self, columns: list[FiniteDifference], steps: list[float]
    ) -> list[tuple[FiniteDifference, float, Array | None]]:
        """Each column with its actual step and difference; 0 and None where the function failed."""
        points = np.tile(self._x, (len(columns), 1))
        for point, column, step in zip(points, columns, steps, strict=True):
            point[column.index] += step
        return [
            (column, float(f[0][column.index] - self._x[column.index]), f[1])
            if f
            else (column, 0.0, None)
            for column, f in zip(columns, self._function(points), strict=True)
        ]
