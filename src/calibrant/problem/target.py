"""What a model output should match, and how the two are compared."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, FiniteFloat, PositiveFloat

from calibrant.errors import StudyError
from calibrant.problem.metrics import METRICS, Metric
from calibrant.problem.parameter import Value
from calibrant.series import Array, Series

if TYPE_CHECKING:
    from calibrant.problem.likelihood import Likelihood

Period: TypeAlias = Literal["minute", "hour", "day", "week", "month", "year"]


def _as_ranges(given: Any) -> Any:
    """Take one range or a list of them, and hold dates as ISO text."""
    if not isinstance(given, list | tuple):
        raise StudyError("write a range as [first, last], or a list of such ranges.")
    ranges = given if all(isinstance(item, list | tuple) for item in given) else [given]
    if any(len(ends) != 2 for ends in ranges):
        raise StudyError("a range has two ends: [first, last].")
    return [[_as_end(end) for end in ends] for ends in ranges]


def _as_end(end: Any) -> Any:
    if isinstance(end, datetime.date):
        return end.isoformat()
    return str(end) if type(end).__name__ == "datetime64" else end


Ranges: TypeAlias = Annotated[
    tuple[tuple[float | str, float | str], ...], BeforeValidator(_as_ranges)
]

Factor: TypeAlias = Annotated[
    FiniteFloat, Field(description="Multiplies the values, to convert units.")
]
Missing: TypeAlias = Annotated[
    float | list[float], Field(description="Numbers that stand for no value.")
]


class Keys(BaseModel):
    """A table of the study file: frozen, and strict about its keys."""

    model_config = ConfigDict(frozen=True, extra="forbid")


class Aggregate(Keys):
    """Compare totals or means over periods rather than single values."""

    every: Period | PositiveFloat = Field(
        description="A calendar period for a date key, or a width for a number key."
    )
    by: Literal["mean", "sum", "min", "max"] = Field("mean", description="What to take of each.")


class Comparison(Keys):
    """The settings of a target that are plain data."""

    weight: FiniteFloat = Field(1.0, ge=0, description="Multiplies this target's term.")
    goal: Literal["min", "max"] = Field("min", description="For a target with no `observed`.")
    calibrate: Ranges = Field(
        (),
        description="The range of the key to fit, ends included, or a list of ranges. Without a "
        "key, rows count from 1. Default: all that `validate` leaves.",
    )
    validation: Ranges = Field(
        (), alias="validate", description="Ranges that are scored and reported, but not fitted."
    )
    aggregate: Aggregate | None = Field(None, description="Applied to both sides.")
    transform: Literal["log", "log10", "log1p", "sqrt"] | None = Field(
        None, description="Applied to both sides, after `aggregate`."
    )
    interpolate: bool = Field(
        True, description="Interpolate linearly to observations between two simulated keys."
    )


@dataclass(frozen=True, eq=False)
class Observed:
    """The measurements of one target in one experiment.

    `any_order` is for rows from a file, whose order carries no meaning where they have a key.
    `has_sigma` tells a `sigma` of 1 from none.
    """

    series: Series
    sigma: Array | float = 1.0
    any_order: bool = False
    has_sigma: bool = False


@dataclass(frozen=True, eq=False)
class Target:
    """One output, its observations by experiment, and the metric between them.

    With no observations the output is itself minimised. `factor` converts its units, and
    `missing` lists the numbers that it uses for "no value".
    """

    observed: Mapping[str, Observed] = field(default_factory=dict)
    metric: Metric = METRICS["rmse"]
    comparison: Comparison = field(default_factory=Comparison)
    factor: float = 1.0
    missing: tuple[float, ...] = ()
    likelihood: "Likelihood | None" = None


class Experiment(Keys):
    """One set of conditions under which each run does the model."""

    weight: FiniteFloat = Field(1.0, ge=0, description="Multiplies this experiment's terms.")
    constants: dict[str, Value] = Field({}, description="Values that hold in this experiment.")


class Penalty(Keys):
    """Adds weight * (expression - value)**2 to the loss."""

    expression: str = Field(description="Arithmetic on parameters.")
    value: FiniteFloat = Field(0.0, description="What the expression should be near.")
    weight: FiniteFloat = Field(1.0, ge=0, description="Multiplies the square.")
