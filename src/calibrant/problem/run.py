"""One evaluation of the model, as methods and results see it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from calibrant.problem.space import Values
from calibrant.series import Array, Series

Outputs: TypeAlias = Mapping[tuple[str, str], Series]
"""What a run gave, by experiment and name. A lone experiment or bare array is named ""."""

Status: TypeAlias = Literal["ok", "failed", "refused"]


@dataclass(frozen=True, slots=True, eq=False)
class Run:
    """The answer to one point.

    A failed run, and a point that bounds or constraints refuse, has an infinite `loss` and no
    `residuals`. `point` and `values` are what the model was given, after any rounding.
    `tag` is whatever was handed to `submit` with the point.
    """

    number: int
    point: Array
    values: Values
    status: Status
    loss: float = math.inf
    scores: tuple[float, ...] = ()
    residuals: Array | None = None
    seed: int = 0
    seconds: float = 0.0
    cause: str = ""
    tag: Any = None

    @property
    def ok(self) -> bool:
        """Whether it has a loss."""
        return self.status == "ok"
