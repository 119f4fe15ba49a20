"""Likelihoods: the distribution of the observations, given a simulation."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.random import Generator
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat

from calibrant.errors import OutputError, StudyError
from calibrant.plugins import Registry
from calibrant.problem.expression import Expression
from calibrant.problem.pairing import Pairing
from calibrant.problem.pairing.keys import format_key
from calibrant.problem.parameter import Value
from calibrant.series import Array

Argument: TypeAlias = FiniteFloat | str
"""A number, or arithmetic on parameters."""

_TINY = 1e-100  # stands for a mean of 0, or one that a solver's error has made negative
_EXACT = 1e-9  # of the largest observation: the floor of an estimated sigma


class Likelihood(BaseModel):
    """The density of the observations, given the simulated values and the parameters."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    name: ClassVar[str]
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}  # of its arguments, ends excluded

    @cached_property
    def expressions(self) -> dict[str, Expression]:
        """The arguments that follow from parameters."""
        given = {key: getattr(self, key) for key in self.ranges}
        return {key: Expression(text) for key, text in given.items() if isinstance(text, str)}

    @cached_property
    def names(self) -> frozenset[str]:
        """The parameters that it uses."""
        return frozenset().union(*(each.names for each in self.expressions.values()))

    def log_density(self, pairs: Pairing, simulated: Array, values: Mapping[str, Value]) -> float:
        """The log-likelihood; minus infinity where an argument is out of its range."""
        arguments = self._evaluated(values)
        if arguments is None:
            return -math.inf
        with np.errstate(all="ignore"):
            density = self._log_density(pairs, simulated, **arguments)
        return -math.inf if math.isnan(density) else density

    def draw(
        self, pairs: Pairing, simulated: Array, values: Mapping[str, Value], rng: Generator
    ) -> Array | None:
        """A random draw of new observations; None for a user's function."""
        arguments = self._evaluated(values)
        return None if arguments is None else self._draw(pairs, simulated, rng, **arguments)

    def check(self, pairs: Pairing) -> None:
        """Raise if these observations cannot come from it."""

    def infers_spread(self, pairs: Pairing) -> bool:
        """Whether the error variance is unknown, and so estimated from the residuals."""
        return False

    @abstractmethod
    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> float: ...

    @abstractmethod
    def _draw(
        self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any
    ) -> Array | None: ...

    def _evaluated(self, values: Mapping[str, Value]) -> dict[str, Any] | None:
        arguments = {key: getattr(self, key) for key in self.ranges}
        for key, expression in self.expressions.items():
            low, high = self.ranges[key]
            argument = arguments[key] = expression(values)
            if isinstance(argument, str) or not low < argument < high:
                return None
        return arguments

    def model_post_init(self, context: Any, /) -> None:
        for key, (low, high) in self.ranges.items():
            argument = getattr(self, key)
            if isinstance(argument, float) and not low < argument < high:
                span = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
                raise StudyError(f"{key} is {argument:g}. It must be {span}.", about=(key,))
        _ = self.expressions


_POSITIVE = (0.0, math.inf)


class Normal(Likelihood):
    """Independent normal errors. With no `sigma` anywhere, it is estimated from the residuals."""

    name: ClassVar[str] = "normal"
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {
        "sigma": _POSITIVE,
        "relative": _POSITIVE,
    }

    sigma: Argument | None = Field(
        None, description="The errors' standard deviation. It multiplies the target's `sigma`."
    )
    relative: Argument | None = Field(
        None, description="Adds this fraction of each simulated value to the standard deviation."
    )

    def infers_spread(self, pairs: Pairing) -> bool:
        return self.sigma is None and self.relative is None and not pairs.has_sigma

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> float:
        errors, sd = self._errors(pairs, simulated, arguments)
        return -0.5 * float(errors @ errors + np.log(2 * math.pi * sd**2).sum())

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> Array:
        return rng.normal(simulated, self._errors(pairs, simulated, arguments)[1])

    def _errors(
        self, pairs: Pairing, simulated: Array, arguments: Mapping[str, Any]
    ) -> tuple[Array, Array]:
        """The standardised residuals, and their standard deviations."""
        errors = self._residuals(pairs, simulated, arguments)
        if self.infers_spread(pairs):
            # As a function of the model's parameters, this is also what is left when sigma is
            # integrated out under the prior 1 / sigma; Box and Tiao (1973), section 2.4.
            floor = _EXACT * self._magnitude(pairs)
            sd = np.full(errors.size, max(math.sqrt(errors @ errors / errors.size), floor))
        else:
            sd = (arguments["sigma"] or pairs.has_sigma) * pairs.sigma
            if arguments.get("relative"):
                sd = sd + arguments["relative"] * np.abs(simulated)
        return errors / sd, sd

    def _residuals(self, pairs: Pairing, simulated: Array, arguments: Mapping[str, Any]) -> Array:
        return pairs.observed - simulated

    def _magnitude(self, pairs: Pairing) -> float:
        return float(np.abs(pairs.observed).max()) or 1.0


class Lognormal(Normal):
    """Multiplicative errors: normal in the logarithm, with standard deviation `sigma`."""

    name: ClassVar[str] = "lognormal"

    def check(self, pairs: Pairing) -> None:
        if self.relative is not None:
            raise StudyError("lognormal errors are relative already. Remove relative.")
        _refuse(pairs, pairs.observed <= 0, "above 0")

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> float:
        log_jacobian = float(np.log(pairs.observed).sum())
        return super()._log_density(pairs, simulated, **arguments) - log_jacobian

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> Array:
        return simulated * rng.lognormal(0, self._errors(pairs, simulated, arguments)[1])

    def _residuals(self, pairs: Pairing, simulated: Array, arguments: Mapping[str, Any]) -> Array:
        residuals: Array = np.log(pairs.observed / np.maximum(simulated, _TINY))
        return residuals

    def _magnitude(self, pairs: Pairing) -> float:
        return 1.0


class StudentT(Normal):
    """Heavy-tailed errors, robust to outliers. `sigma` is their scale."""

    name: ClassVar[str] = "student-t"
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {**Normal.ranges, "df": _POSITIVE}

    df: Argument = Field(4.0, description="Degrees of freedom: the fewer, the heavier the tails.")

    def check(self, pairs: Pairing) -> None:
        if self.infers_spread(pairs):
            raise StudyError("student-t needs sigma. Give a number, or a parameter's name.")

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> float:
        (errors, sd), df = self._errors(pairs, simulated, arguments), arguments["df"]
        log_constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
        return float((log_constant - (df + 1) / 2 * np.log1p(errors**2 / df) - np.log(sd)).sum())

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> Array:
        sd = self._errors(pairs, simulated, arguments)[1]
        return simulated + sd * rng.standard_t(arguments["df"], simulated.size)


class Ar1(Normal):
    """First-order autoregressive normal errors. The correlation decays across a gap."""

    name: ClassVar[str] = "ar1"
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {**Normal.ranges, "rho": (-1.0, 1.0)}

    rho: Argument = Field(description="The lag-1 autocorrelation, at the usual step.")

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> float:
        errors, sd = self._errors(pairs, simulated, arguments)
        order, correlation = self._correlations(pairs, arguments["rho"])
        errors, remaining = errors[order], 1 - correlation**2
        innovations = errors - correlation * np.roll(errors, 1)
        squares = float((innovations**2 / remaining).sum())
        if self.infers_spread(pairs):  # from the innovations, which are independent
            variance = max(squares / errors.size, _EXACT)
            sd, squares = sd * math.sqrt(variance), squares / variance
        return -0.5 * (squares + float(np.log(2 * math.pi * sd[order] ** 2 * remaining).sum()))

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> Array:
        order, correlation = self._correlations(pairs, arguments["rho"])
        innovations = rng.normal(0, np.sqrt(1 - correlation**2))
        errors, error = np.empty(order.size), 0.0
        for row, part, new in zip(
            order.tolist(), correlation.tolist(), innovations.tolist(), strict=True
        ):
            errors[row] = error = part * error + new
        return simulated + errors * self._errors(pairs, simulated, arguments)[1]

    @staticmethod
    def _correlations(pairs: Pairing, rho: float) -> tuple[Any, Array]:
        order, lags = pairs.sequence
        odd = np.rint(np.where(np.isfinite(lags), lags, 0)) % 2 == 1
        return order, abs(rho) ** lags * np.where(odd & (rho < 0), -1, 1)


class Poisson(Likelihood):
    """Counts, whose mean and variance are the simulated value."""

    name: ClassVar[str] = "poisson"

    def check(self, pairs: Pairing) -> None:
        counts = pairs.observed
        _refuse(pairs, (counts < 0) | (np.abs(counts - np.rint(counts)) > 1e-6), "a count")

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> float:
        from scipy.special import gammaln

        counts, mean = pairs.observed, np.maximum(simulated, _TINY)
        return float((counts * np.log(mean) - mean - gammaln(counts + 1)).sum())

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> Array:
        return rng.poisson(np.clip(simulated, 0, 1e18)).astype(float)


class NegativeBinomial(Poisson):
    """Overdispersed counts: the variance is mean + mean**2 / size."""

    name: ClassVar[str] = "negative-binomial"
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {"size": _POSITIVE}

    size: Argument = Field(description="Often called phi or k. The larger, the nearer to Poisson.")

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> float:
        from scipy.special import betaln

        counts, mean, size = pairs.observed, np.maximum(simulated, _TINY), arguments["size"]
        log_binomial = -betaln(counts + 1, size) - np.log(counts + size)
        return float(
            (log_binomial - size * np.log1p(mean / size) - counts * np.log1p(size / mean)).sum()
        )

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> Array:
        size = arguments["size"]
        return super()._draw(pairs, rng.gamma(size, np.maximum(simulated, 0) / size), rng)


class Exponential(Likelihood):
    """Waiting times, whose mean is the simulated value."""

    name: ClassVar[str] = "exponential"

    def check(self, pairs: Pairing) -> None:
        _refuse(pairs, pairs.observed < 0, "0 or more")

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> float:
        mean = np.maximum(simulated, _TINY)
        return -float((np.log(mean) + pairs.observed / mean).sum())

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> Array:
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

    def _evaluated(self, values: Mapping[str, Value]) -> dict[str, Any]:
        return {"keywords": {name: values[name] for name in self.arguments}}

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> float:
        if self.function is None:
            return math.nan
        try:
            arrays = simulated.copy(), pairs.observed.copy()
            return float(np.sum(self.function(*arrays, **arguments["keywords"]), dtype=float))
        except Exception as error:
            kind = StudyError if isinstance(error, TypeError | NameError) else OutputError
            raise kind(
                f"the likelihood raised {type(error).__name__}: {error}. It takes the arrays "
                "(simulated, observed), then parameters by name, and returns the log-likelihood"
            ) from error

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> None:
        return None


_BUILT_IN = (Normal, Lognormal, StudentT, Ar1, Poisson, NegativeBinomial, Exponential)
LIKELIHOODS: Registry[type[Likelihood]] = Registry(
    "likelihood", {kind.name: kind for kind in _BUILT_IN}
)


def _refuse(pairs: Pairing, invalid: Any, wanted: str) -> None:
    for row in np.flatnonzero(invalid)[:1]:
        raise StudyError(
            f"the observation at {format_key(pairs.keys, row)} is {pairs.observed[row]:g}, and "
            f"this likelihood needs each to be {wanted}. Declare it missing, or pick another."
        )
