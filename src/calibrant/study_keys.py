"""The base class of the study file's tables, and the fields that several of them share."""

from typing import Annotated, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat

Factor: TypeAlias = Annotated[
    FiniteFloat, Field(description="Multiplies the values, to convert units.")
]
Missing: TypeAlias = Annotated[
    float | list[float], Field(description="Numbers that mark a missing value.")
]


class Keys(BaseModel):
    """A table of the study file: frozen, and strict about its keys."""

    model_config = ConfigDict(frozen=True, extra="forbid")
