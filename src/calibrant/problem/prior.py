"""A parameter's prior: a `scipy.stats` distribution."""

import math
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from calibrant.errors import StudyError, suggestion


class Prior(BaseModel):
    """A `scipy.stats` distribution by name; the other keys are its arguments."""

    model_config = ConfigDict(frozen=True, extra="allow")

    name: str = Field(description="A name in `scipy.stats`, such as `gamma` or `norm`.")

    @classmethod
    def of(cls, frozen: Any) -> Self:
        """Describe a frozen distribution such as `scipy.stats.gamma(2, scale=1.5)`."""
        by_position = dict(zip(argument_names(frozen.dist), frozen.args, strict=False))
        arguments = {key: float(value) for key, value in (by_position | frozen.kwds).items()}
        return cls(name=frozen.dist.name, **arguments)

    @staticmethod
    @lru_cache(maxsize=256)  # the elements of an array share theirs, as SciPy is slow to freeze one
    def normal(centre: float, sd: float, *, log10: bool) -> "Prior":
        """The normal prior about `centre`; with `log10`, that of the value's logarithm."""
        if log10:
            return Prior.model_construct(name="lognorm", s=sd * math.log(10), scale=centre)
        return Prior.model_construct(name="norm", loc=centre, scale=sd)

    @cached_property
    def distribution(self) -> Any:
        """The frozen SciPy distribution."""
        known = families()
        if self.name not in known:
            raise StudyError(
                f'scipy.stats has no distribution "{self.name}".{suggestion(self.name, known)}'
            )
        arguments = self.model_extra or {}
        try:
            frozen = known[self.name](**arguments)
            valid = not np.isnan(frozen.support()).any()
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise StudyError(
                f"the distribution {self.name} cannot be made from {arguments}. Its arguments "
                f"are {', '.join(argument_names(known[self.name]))}; see scipy.stats.{self.name}."
            )
        return frozen

    @property
    def discrete(self) -> bool:
        """Whether the distribution is discrete."""
        return hasattr(self.distribution, "pmf")

    @model_validator(mode="after")
    def _check(self) -> Self:
        _ = self.distribution
        return self


def families() -> dict[str, Any]:
    """SciPy's distributions by name."""
    from scipy import stats

    kinds = (stats.rv_continuous, stats.rv_discrete)
    return {name: item for name, item in vars(stats).items() if isinstance(item, kinds)}


def argument_names(family: Any) -> list[str]:
    """The names of a SciPy distribution's arguments, in order."""
    shapes: list[str] = (family.shapes or "").replace(",", " ").split()
    return [*shapes, "loc"] if hasattr(family, "pmf") else [*shapes, "loc", "scale"]
