"""How observations scatter around a simulation. To add a likelihood, add it to `LIKELIHOODS`."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.random import Generator
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat

from calibrant.errors import OutputError, StudyError
from calibrant.problem.expression import Expression
from calibrant.problem.pairing import Pairing
from calibrant.problem.pairing.keys import format_key
from calibrant.problem.parameter import Value
from calibrant.series import Array

Amount: TypeAlias = FiniteFloat | str
"""A number, or arithmetic on parameters."""

_TINY = 1e-100  # stands for a mean of 0, or one that a solver's error has made negative
_EXACT = 1e-9  # of the observations' size: the least spread that is ever inferred


class Likelihood(BaseModel):
    """The chance of the observations, given the simulated values and the parameters."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    name: ClassVar[str]
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}  # of its amounts, ends excluded

    @cached_property
    def expressions(self) -> dict[str, Expression]:
        """The amounts that follow from parameters."""
        given = {key: getattr(self, key) for key in self.ranges}
        return {key: Expression(text) for key, text in given.items() if isinstance(text, str)}

    @cached_property
    def names(self) -> frozenset[str]:
        """The parameters that it uses."""
        return frozenset().union(*(each.names for each in self.expressions.values()))

    def log_density(self, pairs: Pairing, simulated: Array, values: Mapping[str, Value]) -> float:
        """The logarithm of that chance; minus infinity where an amount is out of its range."""
        amounts = self._amounts(values)
        if amounts is None:
            return -math.inf
        with np.errstate(all="ignore"):
            density = self._log_density(pairs, simulated, **amounts)
        return -math.inf if math.isnan(density) else density

    def draw(
        self, pairs: Pairing, simulated: Array, values: Mapping[str, Value], rng: Generator
    ) -> Array | None:
        """Observations such as this simulation might give, if that can be told."""
        amounts = self._amounts(values)
        return None if amounts is None else self._draw(pairs, simulated, rng, **amounts)

    def check(self, pairs: Pairing) -> None:
        """Raise if these observations cannot come from it."""

    def infers_spread(self, pairs: Pairing) -> bool:
        """Whether nothing says how large the errors are, so that the residuals must."""
        return False

    @abstractmethod
    def _log_density(self, pairs: Pairing, simulated: Array, **amounts: Any) -> float: ...

    @abstractmethod
    def _draw(
        self, pairs: Pairing, simulated: Array, rng: Generator, **amounts: Any
    ) -> Array | None: ...

    def _amounts(self, values: Mapping[str, Value]) -> dict[str, Any] | None:
        amounts = {key: getattr(self, key) for key in self.ranges}
        for key, expression in self.expressions.items():
            low, high = self.ranges[key]
            amount = amounts[key] = expression(values)
            if isinstance(amount, str) or not low < amount < high:
                return None
        return amounts

    def model_post_init(self, context: Any, /) -> None:
        for key, (low, high) in self.ranges.items():
            amount = getattr(self, key)
            if isinstance(amount, float) and not low < amount < high:
                span = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
                raise StudyError(f"{key} is {amount:g}. It must be {span}.")
        _ = self.expressions


_POSITIVE = (0.0, math.inf)


class Normal(Likelihood):
    """Independent normal errors. With no `sigma` anywhere, the residuals give their size."""

    name: ClassVar[str] = "normal"
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {
        "sigma": _POSITIVE,
        "relative": _POSITIVE,
    }

    sigma: Amount | None = Field(
        None, description="The errors' standard deviation. It multiplies the target's `sigma`."
    )
    relative: Amount | None = Field(
        None, description="Adds this share of each simulated value to the standard deviation."
    )

    def infers_spread(self, pairs: Pairing) -> bool:
        return self.sigma is None and self.relative is None and not pairs.has_sigma

    def _log_density(self, pairs: Pairing, simulated: Array, **amounts: Any) -> float:
        errors, spread = self._errors(pairs, simulated, amounts)
        return -0.5 * float(errors @ errors + np.log(2 * math.pi * spread**2).sum())

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **amounts: Any) -> Array:
        return rng.normal(simulated, self._errors(pairs, simulated, amounts)[1])

    def _errors(
        self, pairs: Pairing, simulated: Array, amounts: Mapping[str, Any]
    ) -> tuple[Array, Array]:
        """The errors in units of their spread, and that spread."""
        errors = self._misses(pairs, simulated, amounts)
        if self.infers_spread(pairs):
            # As a function of the model's parameters, this is also what is left when sigma is
            # integrated out under the prior 1 / sigma; Box and Tiao (1973), section 2.4.
            least = _EXACT * self._size(pairs)
            spread = np.full(errors.size, max(math.sqrt(errors @ errors / errors.size), least))
        else:
            spread = (amounts["sigma"] or pairs.has_sigma) * pairs.sigma
            if amounts.get("relative"):
                spread = spread + amounts["relative"] * np.abs(simulated)
        return errors / spread, spread

    def _misses(self, pairs: Pairing, simulated: Array, amounts: Mapping[str, Any]) -> Array:
        return pairs.observed - simulated

    def _size(self, pairs: Pairing) -> float:
        return float(np.abs(pairs.observed).max()) or 1.0


class Lognormal(Normal):
    """Errors that multiply: the logarithms differ by normal errors, with deviation `sigma`."""

    name: ClassVar[str] = "lognormal"

    def check(self, pairs: Pairing) -> None:
        if self.relative is not None:
            raise StudyError("lognormal errors are relative already. Remove relative.")
        _refuse(pairs, pairs.observed <= 0, "above 0")

    def _log_density(self, pairs: Pairing, simulated: Array, **amounts: Any) -> float:
        stretch = float(np.log(pairs.observed).sum())
        return super()._log_density(pairs, simulated, **amounts) - stretch

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **amounts: Any) -> Array:
        return simulated * rng.lognormal(0, self._errors(pairs, simulated, amounts)[1])

    def _misses(self, pairs: Pairing, simulated: Array, amounts: Mapping[str, Any]) -> Array:
        misses: Array = np.log(pairs.observed / np.maximum(simulated, _TINY))
        return misses

    def _size(self, pairs: Pairing) -> float:
        return 1.0


class StudentT(Normal):
    """Errors with heavy tails, which outliers sway less. `sigma` is their scale."""

    name: ClassVar[str] = "student-t"
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {**Normal.ranges, "df": _POSITIVE}

    df: Amount = Field(4.0, description="Degrees of freedom: the fewer, the heavier the tails.")

    def check(self, pairs: Pairing) -> None:
        if self.infers_spread(pairs):
            raise StudyError("student-t needs sigma. Give a number, or a parameter's name.")

    def _log_density(self, pairs: Pairing, simulated: Array, **amounts: Any) -> float:
        (errors, spread), df = self._errors(pairs, simulated, amounts), amounts["df"]
        height = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
        return float((height - (df + 1) / 2 * np.log1p(errors**2 / df) - np.log(spread)).sum())

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **amounts: Any) -> Array:
        spread = self._errors(pairs, simulated, amounts)[1]
        return simulated + spread * rng.standard_t(amounts["df"], simulated.size)


class Ar1(Normal):
    """Normal errors that each carry on a part of the one before. It fades across a gap."""

    name: ClassVar[str] = "ar1"
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {**Normal.ranges, "rho": (-1.0, 1.0)}

    rho: Amount = Field(description="The correlation between errors one usual step apart.")

    def _log_density(self, pairs: Pairing, simulated: Array, **amounts: Any) -> float:
        errors, spread = self._errors(pairs, simulated, amounts)
        order, carried = self._carried(pairs, amounts["rho"])
        errors, share = errors[order], 1 - carried**2
        fresh = errors - carried * np.roll(errors, 1)
        squares = float((fresh**2 / share).sum())
        if self.infers_spread(pairs):  # from the fresh parts, which alone are independent
            variance = max(squares / errors.size, _EXACT)
            spread, squares = spread * math.sqrt(variance), squares / variance
        return -0.5 * (squares + float(np.log(2 * math.pi * spread[order] ** 2 * share).sum()))

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **amounts: Any) -> Array:
        order, carried = self._carried(pairs, amounts["rho"])
        fresh = rng.normal(0, np.sqrt(1 - carried**2))
        errors, error = np.empty(order.size), 0.0
        for row, part, new in zip(order.tolist(), carried.tolist(), fresh.tolist(), strict=True):
            errors[row] = error = part * error + new
        return simulated + errors * self._errors(pairs, simulated, amounts)[1]

    @staticmethod
    def _carried(pairs: Pairing, rho: float) -> tuple[Any, Array]:
        order, lags = pairs.sequence
        odd = np.rint(np.where(np.isfinite(lags), lags, 0)) % 2 == 1
        return order, abs(rho) ** lags * np.where(odd & (rho < 0), -1, 1)


class Poisson(Likelihood):
    """Counts, whose mean and variance are the simulated value."""

    name: ClassVar[str] = "poisson"

    def check(self, pairs: Pairing) -> None:
        counts = pairs.observed
        _refuse(pairs, (counts < 0) | (np.abs(counts - np.rint(counts)) > 1e-6), "a count")

    def _log_density(self, pairs: Pairing, simulated: Array, **amounts: Any) -> float:
        from scipy.special import gammaln

        counts, mean = pairs.observed, np.maximum(simulated, _TINY)
        return float((counts * np.log(mean) - mean - gammaln(counts + 1)).sum())

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **amounts: Any) -> Array:
        return rng.poisson(np.clip(simulated, 0, 1e18)).astype(float)


class NegativeBinomial(Poisson):
    """Counts that scatter more than Poisson's: the variance is mean + mean**2 / size."""

    name: ClassVar[str] = "negative-binomial"
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {"size": _POSITIVE}

    size: Amount = Field(description="Often called phi or k. The larger, the nearer to Poisson.")

    def _log_density(self, pairs: Pairing, simulated: Array, **amounts: Any) -> float:
        from scipy.special import betaln

        counts, mean, size = pairs.observed, np.maximum(simulated, _TINY), amounts["size"]
        ways = -betaln(counts + 1, size) - np.log(counts + size)
        return float((ways - size * np.log1p(mean / size) - counts * np.log1p(size / mean)).sum())

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **amounts: Any) -> Array:
        size = amounts["size"]
        return super()._draw(pairs, rng.gamma(size, np.maximum(simulated, 0) / size), rng)


class Exponential(Likelihood):
    """Waiting times, whose mean is the simulated value."""

    name: ClassVar[str] = "exponential"

    def check(self, pairs: Pairing) -> None:
        _refuse(pairs, pairs.observed < 0, "0 or more")

    def _log_density(self, pairs: Pairing, simulated: Array, **amounts: Any) -> float:
        mean = np.maximum(simulated, _TINY)
        return -float((np.log(mean) + pairs.observed / mean).sum())

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **amounts: Any) -> Array:
        return rng.exponential(np.maximum(simulated, 0))


class OwnLikelihood(Likelihood):
    """A user's function. One read from a store has only its `digest` and `arguments`."""

    name: ClassVar[str] = "function"

    digest: str
    arguments: tuple[str, ...]
    function: Callable[..., Any] | None = Field(None, exclude=True)

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(self.arguments)

    def _amounts(self, values: Mapping[str, Value]) -> dict[str, Any]:
        return {"keywords": {name: values[name] for name in self.arguments}}

    def _log_density(self, pairs: Pairing, simulated: Array, **amounts: Any) -> float:
        if self.function is None:
            return math.nan
        try:
            arrays = simulated.copy(), pairs.observed.copy()
            return float(np.sum(self.function(*arrays, **amounts["keywords"]), dtype=float))
        except Exception as error:
            kind = StudyError if isinstance(error, TypeError | NameError) else OutputError
            raise kind(
                f"the likelihood raised {type(error).__name__}: {error}. It takes the arrays "
                "(simulated, observed), then parameters by name, and returns the log-likelihood"
            ) from error

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **amounts: Any) -> None:
        return None


LIKELIHOODS: dict[str, type[Likelihood]] = {
    kind.name: kind
    for kind in (Normal, Lognormal, StudentT, Ar1, Poisson, NegativeBinomial, Exponential)
}


def _refuse(pairs: Pairing, unfit: Any, wanted: str) -> None:
    for row in np.flatnonzero(unfit)[:1]:
        raise StudyError(
            f"the observation at {format_key(pairs.keys, row)} is {pairs.observed[row]:g}, and "
            f"this likelihood needs each to be {wanted}. Declare it missing, or pick another."
        )
