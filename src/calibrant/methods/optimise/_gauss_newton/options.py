"""The option `regularisation` of `least-squares`."""

from typing import Annotated, Any, Self, TypeAlias

from pydantic import BeforeValidator, Field, FiniteFloat, PositiveInt, model_validator

from calibrant.errors import StudyError
from calibrant.study_keys import Keys


class Regularisation(Keys):
    """Tikhonov regularisation, truncated SVD, or both.

    The misfit is the sum of the squared residuals over sigma, times their targets' weights.
    """

    target: FiniteFloat | None = Field(
        None,
        gt=0,
        description="The misfit to reach while staying nearest the priors, as PEST's PHIMLIM. "
        "Default: the number of observations, if they have a sigma.",
    )
    weight: FiniteFloat | None = Field(
        None,
        gt=0,
        description="A fixed weight in place of a target. With sigma, 1 gives the MAP estimate.",
    )
    fraction: FiniteFloat | None = Field(
        None,
        gt=0,
        lt=1,
        description="In place of a target: the regularisation's share of the whole objective.",
    )
    groups: tuple[str, ...] = Field(
        (), description="Targets and groups of penalties that regularise, in place of the priors."
    )
    singular_values: PositiveInt | None = Field(
        None, description="Truncated SVD: the most singular values to keep."
    )
    cutoff: FiniteFloat | None = Field(
        None,
        gt=0,
        lt=1,
        description="Truncated SVD: drop singular values below this share of the largest.",
    )

    @property
    def truncates(self) -> bool:
        """Whether the SVD is truncated."""
        return bool(self.singular_values or self.cutoff)

    @property
    def is_tikhonov(self) -> bool:
        """False if only truncation is asked for."""
        return (
            bool(self.target or self.weight or self.fraction or self.groups) or not self.truncates
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [key for key in ("target", "weight", "fraction") if getattr(self, key)]
        if len(given) > 1:
            raise StudyError(f'"{given[0]}" and "{given[1]}" both set the weight. Remove one.')
        return self


def _as_table(given: Any) -> Any:
    if given is False:
        return None
    if given is True or (isinstance(given, str) and given.lower() == "tikhonov"):
        return {}
    if isinstance(given, int | float):
        raise StudyError(
            f"{given:g} may be a target misfit or a weight. Write {{ target = {given:g} }} or "
            f"{{ weight = {given:g} }}."
        )
    if isinstance(given, str):
        raise StudyError(
            f'"{given}" is not known. Write true for Tikhonov regularisation, or a table such as '
            "{ target = 40 } or { singular_values = 10 }."
        )
    return given


RegularisationOption: TypeAlias = Annotated[Regularisation | None, BeforeValidator(_as_table)]
