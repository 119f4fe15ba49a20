"""One input of the model: unknown, derived from others, or constant."""

import math
import re
from dataclasses import KW_ONLY
from functools import cached_property, wraps
from typing import Annotated, Any, Literal, Self, TypeAlias, TypeVar

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    ValidationError,
    model_validator,
)
from pydantic.dataclasses import dataclass

from calibrant.errors import StudyError, listing
from calibrant.problem.expression import Expression
from calibrant.problem.prior import Prior
from calibrant.validation import study_error

Value: TypeAlias = bool | int | float | str
Kind = TypeVar("Kind", bound=type[Any])

# Heuristic: an unbounded prior is searched between this quantile and its complement.
_TAIL_PROBABILITY = 1e-4
PRINTF = re.compile(r"(?:[^%]|%%)*%[-+ #0]*\d{0,2}(?:\.\d{0,2})?l?[eEfFgG](?:[^%]|%%)*")
_NUMERIC_KEYS = ("min", "max", "scale", "prior", "limits", "step", "decimals")


def _describe_frozen(prior: Any) -> Any:
    return Prior.of(prior) if hasattr(prior, "dist") else prior


def _with_study_errors(kind: Kind) -> Kind:
    """Make a mistake in `Parameter(...)` raise the `StudyError` that a study file would."""
    make = kind.__init__

    @wraps(make)
    def checked(self: Any, /, *bounds: Any, **keys: Any) -> None:
        named = dict(zip(("min", "max"), bounds, strict=False)) | keys
        if len(named) < len(bounds) + len(keys):
            raise StudyError(
                "Parameter: give min and max once each, and the rest by name, such as start=1."
            )
        try:
            make(self, **named)
        except ValidationError as error:
            raise study_error(error, kind, named, "Parameter") from None

    kind.__init__ = checked
    return kind


@_with_study_errors
@dataclass(frozen=True, config=ConfigDict(extra="forbid"))
class Parameter:
    """An input of the model. Give `min` and `max`, `choices`, a `prior` or an `expression`.

    The arguments are the keys of `[parameters]` in a study file. Only the bounds are positional.

    Args:
        min: The lower bound.
        max: The upper bound.

    Raises:
        StudyError: If the arguments conflict, or leave the parameter without a range.

    Example:
        >>> Parameter(1e-3, 10, scale="log", start=0.1).bounds
        (0.001, 10.0)
    """

    min: FiniteFloat | None = Field(default=None, description="Lower bound.")
    max: FiniteFloat | None = Field(default=None, description="Upper bound.")
    _: KW_ONLY
    scale: Literal["linear", "log"] | None = Field(
        default=None,
        description="`log` searches evenly over orders of magnitude. Unset means linear, but lets "
        "`auto` use logs for positive bounds that span a factor of 100.",
    )
    start: Value | None = Field(default=None, description="Where a search begins.")
    integer: bool = Field(default=False, description="Whole numbers only.")
    choices: tuple[Value, ...] | None = Field(default=None, description="The values to pick among.")
    prior: Annotated[Prior | None, BeforeValidator(_describe_frozen)] = Field(
        default=None,
        description="The prior distribution, truncated to `min` and `max` where given.",
    )
    expression: str | None = Field(default=None, description="Arithmetic on other parameters.")
    value: Value | None = Field(
        default=None, description="A constant; `name = 763` is short for this."
    )
    decimals: int | None = Field(
        default=None, ge=0, le=17, description="Round to so many decimals."
    )
    format: str | None = Field(
        default=None,
        description="How MPCOTool's `@valueK@` writes it, as in C's printf. Default: `decimals`.",
    )
    step: float | None = Field(
        default=None, gt=0, description="The step for finite differences and for `climb`."
    )
    factor: FiniteFloat = Field(default=1.0, description="The model gets value * factor + offset.")
    offset: FiniteFloat = Field(default=0.0, description="See `factor`.")
    limits: tuple[float, float] | None = Field(
        default=None, description="Hard limits, for refinement that may leave `min` and `max`."
    )

    @property
    def free(self) -> bool:
        """Whether a method chooses its value."""
        return self.expression is None and self.value is None

    @property
    def discrete(self) -> bool:
        """Whether its coordinate is an integer. That of a choice is its index."""
        return self.integer or self.choices is not None or bool(self.prior and self.prior.discrete)

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of its coordinate that methods search."""
        if self.choices is not None:
            return 0.0, len(self.choices) - 1.0
        low, high = self._given_bounds
        if self.prior:
            ends = self.prior.distribution.support()
            tails = self.quantile(_TAIL_PROBABILITY), self.quantile(1 - _TAIL_PROBABILITY)
            low = tails[0] if self.min is None else max(low, float(ends[0]))
            high = tails[1] if self.max is None else min(high, float(ends[1]))
        if self.discrete:
            return float(math.ceil(low)), float(math.floor(high))
        return float(low), float(high)

    @property
    def hard_bounds(self) -> tuple[float, float]:
        """The range of its coordinate outside which no run is made."""
        if self.limits:
            return self.limits
        if self.prior:
            (low, high), ends = self._given_bounds, self.prior.distribution.support()
            return max(low, float(ends[0])), min(high, float(ends[1]))
        return self.bounds

    def for_model(self, value: Value) -> Value:
        """Apply `factor` and `offset`. A whole number stays one where they allow it."""
        if isinstance(value, str):
            return value
        whole = isinstance(value, int) and self.factor.is_integer() and self.offset.is_integer()
        converted = value * self.factor + self.offset
        if self.discrete or self.decimals is not None:  # 3.3, not 3.3000000000000003
            converted = float(f"{converted:.15g}")
        return int(converted) if whole else converted

    def from_model(self, value: float) -> float:
        """Invert `for_model`, rounding off the error that could put a value out of bounds."""
        if (self.factor, self.offset) == (1, 0):
            return value
        return float(f"{(value - self.offset) / self.factor:.15g}")

    def quantile(self, probability: Any) -> Any:
        """The quantile function of the prior, truncated to `min` and `max`."""
        assert self.prior is not None
        below, above = self._prior_mass
        return self.prior.distribution.ppf(below + probability * (above - below))

    def upper_quantile(self, probability: Any) -> Any:
        """The inverse survival function: `quantile(1 - probability)`, accurate in the tail."""
        assert self.prior is not None
        above, below = self._upper_mass
        return self.prior.distribution.isf(above + probability * (below - above))

    def cdf(self, value: Any) -> Any:
        """The CDF of the truncated prior; for a discrete prior, the mid-distribution function."""
        assert self.prior is not None
        (below, above), cdf = self._prior_mass, self.prior.distribution.cdf
        probability = (cdf(value) + cdf(value - 1)) / 2 if self.prior.discrete else cdf(value)
        return (probability - below) / (above - below)

    @property
    def _given_bounds(self) -> tuple[float, float]:
        return (
            -math.inf if self.min is None else self.min,
            math.inf if self.max is None else self.max,
        )

    @cached_property
    def _prior_mass(self) -> tuple[float, float]:
        assert self.prior is not None
        (low, high), cdf = self._given_bounds, self.prior.distribution.cdf
        return cdf(low - 1e-9 if self.prior.discrete else low), cdf(high)

    @cached_property
    def _upper_mass(self) -> tuple[float, float]:
        assert self.prior is not None
        (low, high), above = self._given_bounds, self.prior.distribution.sf
        return above(high), above(low - 1e-9 if self.prior.discrete else low)

    @model_validator(mode="after")
    def _check(self) -> Self:
        kinds = [key for key in ("choices", "expression", "value") if self._has(key)]
        if kinds:
            conflicting = [key for key in _NUMERIC_KEYS if self._has(key) and key != "decimals"]
            for other in kinds[1:] + conflicting:
                raise StudyError(f'"{kinds[0]}" and "{other}" do not go together. Remove one.')
        if self.format is not None and not PRINTF.fullmatch(self.format):
            raise StudyError(f'"{self.format}" is not a format for one number. Write, say, "%.4e".')
        if self.factor == 0:
            raise StudyError(
                "factor is 0, so the model would never see the value. Remove it.", about=("factor",)
            )
        if self.expression is not None:
            Expression(self.expression)
        elif self.choices is not None:
            self._check_choices(self.choices)
        elif self.free:
            self._check_bounds()
            self._check_start()
        return self

    def _has(self, key: str) -> bool:
        return getattr(self, key) is not None

    def _check_choices(self, choices: tuple[Value, ...]) -> None:
        if not choices or len(set(choices)) < len(choices):
            raise StudyError("choices must list one or more values, each once.", about=("choices",))
        if self.start is not None and self.start not in choices:
            raise StudyError(
                f"start {self.start!r} is not among the choices: {listing(choices)}.",
                about=("start",),
            )

    def _check_bounds(self) -> None:
        if self.prior is None and (self.min is None or self.max is None):
            raise StudyError("give both min and max, or choices, a prior, or an expression.")
        low, high = self._given_bounds
        if low > high:
            raise StudyError(f"min ({low:g}) is above max ({high:g}). Swap them.", about=("min",))
        if low == high:
            raise StudyError(
                f"min and max are both {low:g}. Write a constant as a bare number.", about=("min",)
            )
        if self.prior and not self._prior_mass[0] < self._prior_mass[1]:
            raise StudyError("the prior has no mass between min and max. Widen them.")
        low, high = self.bounds
        if low > high:
            raise StudyError("no whole number lies between min and max. Widen them.")
        if self.scale == "log" and low <= 0:
            raise StudyError(f"a log scale needs min above 0, not {low:g}. Raise min.")
        if self.limits and not self.limits[0] <= low <= high <= self.limits[1]:
            raise StudyError(
                "limits must enclose min and max. Widen the limits.", about=("limits",)
            )

    def _check_start(self) -> None:
        low, high = self.hard_bounds
        if isinstance(self.start, str):
            raise StudyError(
                f'start is the text "{self.start}". Write a number, without quotes.',
                about=("start",),
            )
        if self.start is not None and not low <= self.start <= high:
            raise StudyError(
                f"start ({self.start:g}) is outside {low:g} to {high:g}. Move it or the bounds.",
                about=("start",),
            )
