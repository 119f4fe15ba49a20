"""The parameter space: bounds, constraints, and maps to the unit cube and the normal space."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calibrant.errors import KeyPath, StudyError, located
from calibrant.problem.expression import Expression
from calibrant.problem.parameter import Parameter, Value
from calibrant.problem.slack import slack_function
from calibrant.series import Array

Values: TypeAlias = dict[str, Value]

RESERVED = ("seed", "run", "experiment", "python")
_MAX_Z = 30.0  # standard deviations; the normal tail probability underflows near 38
_UPPER_TAIL_Z = 5  # above this, 1 - CDF loses digits, so the survival function is inverted


@dataclass(frozen=True, eq=False)
class Space:
    """The parameter space that methods search.

    A point is an array with one coordinate for each free parameter, in the order of `names`,
    and in the parameter's own units. The coordinate of a choice is its index.
    """

    parameters: Mapping[str, Parameter]
    constraints: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in self.parameters:
            if name in RESERVED:
                raise StudyError(
                    f'Calibrant fills in "{name}" itself. Pick another name.',
                    at=("parameters", name),
                )
        if not self.names:
            raise StudyError("none is free. Give at least one a min and a max.", at=("parameters",))
        _ = self._derived, self._constraints

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order of a point's coordinates."""
        return tuple(name for name, parameter in self.parameters.items() if parameter.free)

    @cached_property
    def free(self) -> tuple[Parameter, ...]:
        """The free parameters, in the order of `names`."""
        return tuple(self.parameters[name] for name in self.names)

    @cached_property
    def constants(self) -> Values:
        """The parameters that have one value."""
        return {name: p.value for name, p in self.parameters.items() if p.value is not None}

    @cached_property
    def converted(self) -> dict[str, Parameter]:
        """The parameters that have a factor or an offset."""
        return {n: p for n, p in self.parameters.items() if (p.factor, p.offset) != (1, 0)}

    @property
    def dimension(self) -> int:
        """The number of free parameters."""
        return len(self.names)

    @cached_property
    def lower(self) -> Array:
        """The lower bounds, as a point."""
        return np.array([parameter.bounds[0] for parameter in self.free])

    @cached_property
    def upper(self) -> Array:
        """The upper bounds, as a point."""
        return np.array([parameter.bounds[1] for parameter in self.free])

    @cached_property
    def discrete(self) -> NDArray[np.bool_]:
        """A boolean mask of the integer coordinates."""
        return np.array([parameter.discrete for parameter in self.free])

    @cached_property
    def rounds(self) -> bool:
        """Whether `values` rounds any coordinate."""
        return bool(self._rounded)

    @cached_property
    def logarithmic(self) -> NDArray[np.bool_]:
        """A boolean mask of the coordinates on a log scale."""
        return np.array([parameter.scale == "log" for parameter in self.free])

    @property
    def start(self) -> Array:
        """The initial point: each parameter's `start`, or else its mid-range or prior median."""
        exact = self.from_prior(np.full(self.dimension, 0.5))
        rounded = np.array([float(f"{x:.14g}") for x in exact])  # 2.55, not 2.5500000000000003
        middle = self.free_values(np.clip(rounded, self.lower, self.upper))
        given = {name: p.start for name, p in self.parameters.items() if p.start is not None}
        return self.point(middle | given)

    def from_unit(self, unit: ArrayLike) -> Array:
        """Map the unit cube onto the bounds, uniformly on each parameter's scale.

        Args:
            unit: Coordinates in [0, 1]: one point, or one point a row.

        Returns:
            Points of the same shape, within the bounds, with discrete coordinates rounded.
        """
        origin, width = self._origin_and_width
        point: Array = origin + np.asarray(unit) * width
        if self.logarithmic.any():
            point[..., self.logarithmic] = np.exp(point[..., self.logarithmic])
        if self.discrete.any():
            point[..., self.discrete] = np.rint(point[..., self.discrete])
        np.maximum(point, self.lower, out=point)
        np.minimum(point, self.upper, out=point)
        return point

    def to_unit(self, point: ArrayLike) -> Array:
        """Map points to the unit cube: the inverse of `from_unit`.

        Args:
            point: One point, or one point a row.

        Returns:
            Coordinates of the same shape, in [0, 1] for points within the bounds.
        """
        origin, width = self._origin_and_width
        return (self._scaled(point) - origin) / width

    def from_prior(self, unit: ArrayLike) -> Array:
        """Map the unit cube through the priors' quantile functions (inverse transform sampling).

        Args:
            unit: Coordinates in [0, 1]: one point, or one point a row.

        Returns:
            Points of the same shape. A parameter with no prior is mapped as by `from_unit`.
        """
        probabilities = np.clip(unit, 1e-12, 1 - 1e-12)
        point = self.from_unit(unit)
        for i, parameter in enumerate(self.free):
            if parameter.prior:
                point[..., i] = parameter.quantile(probabilities[..., i])
        return point

    def from_normal(self, scores: ArrayLike) -> Array:
        """Map standard normal coordinates to points that follow the priors.

        In these coordinates every prior is N(0, 1): smooth and unbounded.

        Args:
            scores: Normal scores: one point, or one point a row.

        Returns:
            Points of the same shape.
        """
        from scipy.special import ndtr

        normal = np.clip(scores, -_MAX_Z, _MAX_Z)
        point = self.from_unit(ndtr(normal))
        for i, parameter in enumerate(self.free):
            if parameter.prior:
                own, ends = normal[..., i], self._domains[i][2:]
                value = parameter.quantile(np.minimum(ndtr(own), 1 - 1e-9))
                if (own > _UPPER_TAIL_Z).any():
                    value = np.where(
                        own > _UPPER_TAIL_Z, parameter.upper_quantile(ndtr(-own)), value
                    )
                point[..., i] = np.clip(value, *ends)
        return point

    def to_normal(self, point: ArrayLike) -> Array:
        """Map points to standard normal coordinates: the inverse of `from_normal`.

        Args:
            point: One point, or one point a row.

        Returns:
            Normal scores of the same shape. They are finite: about 6 in size on a bound.
        """
        from scipy.special import ndtri

        given = np.asarray(point, dtype=float)
        probabilities = self.to_unit(np.clip(given, self.lower, self.upper))
        for i, parameter in enumerate(self.free):
            if parameter.prior:
                probabilities[..., i] = parameter.cdf(given[..., i])
        scores: Array = ndtri(np.clip(probabilities, 1e-9, 1 - 1e-9))
        return scores

    def point(self, values: Mapping[str, Value]) -> Array:
        """Convert named values to a point.

        Args:
            values: A value for each free parameter. Other names are ignored.

        Returns:
            The coordinates, in the order of `names`.
        """
        return np.array(
            [
                parameter.choices.index(values[name]) if parameter.choices else values[name]
                for name, parameter in zip(self.names, self.free, strict=True)
            ],
            dtype=float,
        )

    def values(self, point: Array) -> Values:
        """Convert a point to named values.

        Args:
            point: One point.

        Returns:
            The free and the derived values by name, rounded as declared.
        """
        return self.with_derived(self.free_values(point))

    def free_values(self, point: Array) -> Values:
        """Name the coordinates of a point, and round them as declared."""
        values: dict[str, Any] = dict(zip(self.names, point.tolist(), strict=True))
        for name, parameter, (low, high) in self._rounded:
            values[name] = _round(parameter, values[name], low, high)
        return values

    def with_derived(self, values: Values) -> Values:
        """The free values, with those that the expressions derive from them."""
        if not self._derived:
            return values
        known = self.constants | values
        for name, expression in self._derived.items():
            value = expression(known)
            if isinstance(value, float):
                value = _round(self.parameters[name], value, -math.inf, math.inf)
            known[name] = value
        return values | {name: known[name] for name in self._derived}

    def violation(self, values: Mapping[str, Any]) -> str:
        """The first bound or constraint that these values violate, in words; empty if none."""
        for name, choices, low, high in self._domains:
            if not (values[name] in choices if choices else low <= values[name] <= high):
                return f"{name} is outside its bounds"
        for name in self._derived:
            if isinstance(values[name], float) and not math.isfinite(values[name]):
                return f"the expression of {name} has no value"
        for name, condition in self._constraints.items():
            if condition({**self.constants, **values}) is not True:
                return f"breaks the constraint {name}"
        return ""

    def feasible(self, point: Array) -> bool:
        """Test a point against the bounds and the constraints.

        Args:
            point: One point.

        Returns:
            Whether it satisfies them all, and every derived value is finite.
        """
        return not self.violation(self.values(point))

    def slacks(self, point: Array) -> Array:
        """The slack of each inequality constraint, before rounding; positive where it holds."""
        free = self.free_values(point)
        for name, parameter, value in zip(self.names, self.free, point.tolist(), strict=True):
            if parameter.choices is None:
                free[name] = value
        values = self.constants | self.with_derived(free)
        functions = map(slack_function, self.constraints.values())
        return np.array([slack for function in functions for slack in function(values)])

    def dependencies(self, name: str) -> set[str]:
        """The parameter itself, and all that its expression depends on, transitively."""
        direct = self._derived[name].names & self.parameters.keys() if name in self._derived else ()
        return {name}.union(*map(self.dependencies, direct))

    def _scaled(self, point: ArrayLike) -> Array:
        scaled = np.array(point, dtype=float)
        scaled[..., self.logarithmic] = np.log(scaled[..., self.logarithmic])
        return scaled

    @cached_property
    def _origin_and_width(self) -> tuple[Array, Array]:
        margin = 0.5 * self.discrete  # so that the end values get as wide a bin as the others
        origin = self._scaled(self.lower - margin)
        return origin, self._scaled(self.upper + margin) - origin

    @cached_property
    def _domains(self) -> list[tuple[str, tuple[Value, ...] | None, float, float]]:
        return [(n, p.choices, *p.hard_bounds) for n, p in zip(self.names, self.free, strict=True)]

    @cached_property
    def _rounded(self) -> list[tuple[str, Parameter, tuple[float, float]]]:
        return [
            (name, parameter, parameter.hard_bounds)
            for name, parameter in zip(self.names, self.free, strict=True)
            if parameter.discrete or parameter.decimals is not None
        ]

    @cached_property
    def _derived(self) -> dict[str, Expression]:
        """The expressions, in topological order."""
        found = {
            name: self._parse(("parameters", name), parameter.expression)
            for name, parameter in self.parameters.items()
            if parameter.expression is not None
        }
        needs = {name: sorted(each.names & found.keys()) for name, each in found.items()}
        try:
            return {name: found[name] for name in TopologicalSorter(needs).static_order()}
        except CycleError as error:
            cycle = " -> ".join(error.args[1])
            raise StudyError(
                f"the expressions are circular ({cycle}). Give one of them bounds.",
                at=("parameters",),
            ) from None

    @cached_property
    def _constraints(self) -> dict[str, Expression]:
        found = {n: self._parse(("constraints", n), text) for n, text in self.constraints.items()}
        for name, condition in found.items():
            if not condition.is_condition:
                raise StudyError(
                    f'"{condition.text}" is not a condition. Write a comparison such as "a <= b".',
                    at=("constraints", name),
                )
        return found

    def _parse(self, place: KeyPath, text: str) -> Expression:
        with located(place):
            expression = Expression(text)
            expression.check_names(self.parameters)
        return expression


def _round(parameter: Parameter, value: float, low: float, high: float) -> Value:
    """Round as the parameter asks, never from inside the bounds to outside them."""
    if not math.isfinite(value):
        return value
    if parameter.choices is not None:
        return parameter.choices[min(max(round(value), 0), len(parameter.choices) - 1)]
    if parameter.discrete:
        return round(value)
    if parameter.decimals is None:
        return value
    rounded = round(value, parameter.decimals)
    if low <= value <= high and not low <= rounded <= high:
        inward = math.copysign(10.0**-parameter.decimals, value - rounded)
        rounded = round(rounded + inward, parameter.decimals)
    return rounded
