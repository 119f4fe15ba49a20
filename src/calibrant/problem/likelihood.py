"""Likelihoods: the distribution of the observations, given a simulation."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.random import Generator
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat

from calibrant.errors import OutputError, StudyError
from calibrant.numerics.tobit import tobit_scale
from calibrant.plugins import Registry
from calibrant.problem.expression import Expression
from calibrant.problem.pairing import Pairing
from calibrant.problem.pairing.keys import format_key
from calibrant.problem.parameter import Value
from calibrant.series import ABOVE, AT_MOST, Array

Argument: TypeAlias = FiniteFloat | str
"""A number, or arithmetic on parameters."""

_TINY = 1e-100  # stands for a mean of 0, or one that a solver's error has made negative
_EXACT = 1e-9  # of the largest observation: the floor of an estimated sigma
_HARD_LIMIT = 1e-4  # of the largest limit: the sigma of limits that have none (heuristic)


class Likelihood(BaseModel):
    """The density of the observations, given the simulated values and the parameters."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    name: ClassVar[str]
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}  # of its arguments, ends excluded
    # Whether `_log_density` also takes simulations in rows, with a column for any argument.
    vectorised: ClassVar[bool] = True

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
            if pairs.censoring is None:
                density = float(self._log_density(pairs, simulated, **arguments))
            else:
                density = self._censored_log_density(pairs, simulated, **arguments)
        return -math.inf if math.isnan(density) else density

    def log_densities(
        self, pairs: Pairing, simulated: Array, values: Sequence[Mapping[str, Value]]
    ) -> Array:
        """`log_density` for each row of `simulated` and its values, vectorised where possible."""
        if pairs.censoring is not None or not self.vectorised:
            rows = zip(simulated, values, strict=True)
            return np.array([self.log_density(pairs, *row) for row in rows])
        arguments = {key: getattr(self, key) for key in self.ranges}
        for key, expression in self.expressions.items():
            column, (low, high) = np.array([[expression(row)] for row in values]), self.ranges[key]
            arguments[key] = np.where((low < column) & (column < high), column, np.nan)
        with np.errstate(all="ignore"):
            densities = self._log_density(pairs, simulated, **arguments)
        return np.where(np.isnan(densities), -np.inf, densities)

    def draw(
        self, pairs: Pairing, simulated: Array, values: Mapping[str, Value], rng: Generator
    ) -> Array | None:
        """A random draw of new observations; None for a user's function."""
        arguments = self._evaluated(values)
        return None if arguments is None else self._draw(pairs, simulated, rng, **arguments)

    def arguments_at(self, values: Mapping[str, Value]) -> dict[str, Any]:
        """Its arguments, at values where the likelihood is above 0."""
        arguments = self._evaluated(values)
        assert arguments is not None
        return arguments

    def check(self, pairs: Pairing) -> None:
        """Raise if these observations cannot come from it."""

    def infers_spread(self, pairs: Pairing) -> bool:
        """Whether the error variance is unknown, and so estimated from the residuals."""
        return False

    @abstractmethod
    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> Any: ...

    @abstractmethod
    def _draw(
        self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any
    ) -> Array | None: ...

    def _censored_log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> float:
        """The density of each exact observation times the probability of each limit (Tobit)."""
        (exact, limits), is_exact = pairs.by_censoring, pairs.censoring == 0
        tails = float(self._log_tails(limits, simulated[~is_exact], **arguments).sum())
        if not exact.observed.size:
            return tails
        return tails + float(self._log_density(exact, simulated[is_exact], **arguments))

    def _log_tails(self, limits: Pairing, simulated: Array, **arguments: Any) -> Array:
        """The log probability that each observation lies on the stated side of its limit."""
        raise StudyError(
            f"{self.name} has no form for censored values or a limit. Pick another likelihood."
        )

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
        has_values = pairs.censoring is None or not pairs.censoring.all()
        return self._lacks_spread(pairs) and has_values

    def spread(self, pairs: Pairing, simulated: Array) -> Any:
        """The maximum-likelihood standard deviation of the errors, if none is given."""
        errors = self._residuals(pairs, simulated, {})
        if pairs.censoring is None:
            sd = np.sqrt(np.vecdot(errors, errors) / errors.shape[-1])
        elif pairs.censoring.all():
            sd = _HARD_LIMIT * self._magnitude(pairs)
        else:
            is_exact = pairs.censoring == 0
            sd = tobit_scale(errors[is_exact], (-pairs.sides * errors)[~is_exact])
        return np.maximum(sd, _EXACT * self._magnitude(pairs))

    def standardised(
        self, pairs: Pairing, simulated: Array, values: Mapping[str, Value]
    ) -> tuple[Array, Array]:
        """Observed less simulated, over the errors' scale; and that scale."""
        return self._errors(pairs, simulated, self.arguments_at(values))

    def _lacks_spread(self, pairs: Pairing) -> bool:
        return self.sigma is None and self.relative is None and not pairs.has_sigma

    def _censored_log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> float:
        if self._lacks_spread(pairs) and arguments["sigma"] is None:
            arguments["sigma"] = self.spread(pairs, simulated)
        return super()._censored_log_density(pairs, simulated, **arguments)

    def _log_tails(self, limits: Pairing, simulated: Array, **arguments: Any) -> Array:
        from scipy.special import log_ndtr

        tails: Array = log_ndtr(-limits.sides * self._errors(limits, simulated, arguments)[0])
        return tails

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> Any:
        errors, sd = self._errors(pairs, simulated, arguments)
        return -0.5 * (np.vecdot(errors, errors) + np.log(2 * math.pi * sd**2).sum(axis=-1))

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> Array:
        return rng.normal(simulated, self._errors(pairs, simulated, arguments)[1])

    def _errors(
        self, pairs: Pairing, simulated: Array, arguments: Mapping[str, Any]
    ) -> tuple[Array, Array]:
        """The standardised residuals, and their standard deviations."""
        errors = self._residuals(pairs, simulated, arguments)
        sigma = arguments["sigma"]
        if self._lacks_spread(pairs) and sigma is None:
            # As a function of the model's parameters, this is also what is left when sigma is
            # integrated out under the prior 1 / sigma; Box and Tiao (1973), section 2.4.
            sd = np.full(errors.shape, np.expand_dims(self.spread(pairs, simulated), -1))
        else:
            sd = (pairs.has_sigma if sigma is None else sigma) * pairs.sigma
            if arguments.get("relative") is not None:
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

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> Any:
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
        if self._lacks_spread(pairs):
            raise StudyError("student-t needs sigma. Give a number, or a parameter's name.")

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> Any:
        from scipy.special import gammaln

        (errors, sd), df = self._errors(pairs, simulated, arguments), arguments["df"]
        log_constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df * math.pi) / 2
        return (log_constant - (df + 1) / 2 * np.log1p(errors**2 / df) - np.log(sd)).sum(axis=-1)

    def _log_tails(self, limits: Pairing, simulated: Array, **arguments: Any) -> Array:
        from scipy.special import stdtr

        margins = -limits.sides * self._errors(limits, simulated, arguments)[0]
        tails: Array = np.log(stdtr(arguments["df"], margins))
        return tails

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> Array:
        sd = self._errors(pairs, simulated, arguments)[1]
        return simulated + sd * rng.standard_t(arguments["df"], simulated.size)


class Laplace(Normal):
    """Double-exponential errors, robust to outliers. `sigma` is their mean absolute size."""

    name: ClassVar[str] = "laplace"

    sigma: Argument | None = Field(
        None, description="The errors' scale, sd / sqrt(2). It multiplies the target's `sigma`."
    )

    def spread(self, pairs: Pairing, simulated: Array) -> Any:
        from scipy.optimize import minimize_scalar

        if pairs.censoring is not None and pairs.censoring.all():
            return super().spread(pairs, simulated)
        scale = np.abs(pairs.clipped(simulated) - pairs.observed).mean(axis=-1)
        if pairs.censoring is not None and 0 < scale < math.inf:
            found = minimize_scalar(
                lambda log: -self._censored_log_density(pairs, simulated, sigma=math.exp(log)),
                bounds=math.log(scale) + np.array([-1, 1]) * math.log(2 * simulated.size),
                options={"xatol": 1e-9},
            )
            scale = math.exp(found.x)
        return np.maximum(scale, _EXACT * self._magnitude(pairs))

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> Any:
        errors, scale = self._errors(pairs, simulated, arguments)
        return -(np.abs(errors) + np.log(2 * scale)).sum(axis=-1)

    def _log_tails(self, limits: Pairing, simulated: Array, **arguments: Any) -> Array:
        margins = -limits.sides * self._errors(limits, simulated, arguments)[0]
        beyond = -np.abs(margins) - math.log(2)
        return np.where(margins < 0, beyond, np.log1p(-np.exp(beyond)))

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> Array:
        return rng.laplace(simulated, self._errors(pairs, simulated, arguments)[1])


class Ar1(Normal):
    """First-order autoregressive normal errors. The correlation decays across a gap."""

    name: ClassVar[str] = "ar1"
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {**Normal.ranges, "rho": (-1.0, 1.0)}

    rho: Argument = Field(description="The lag-1 autocorrelation, at the usual step.")

    def check(self, pairs: Pairing) -> None:
        if pairs.censoring is not None:
            raise StudyError('ar1 has no form for censored values or a limit. Use "normal".')

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> Any:
        errors, sd = self._errors(pairs, simulated, arguments)
        order, correlation = self._correlations(pairs, arguments["rho"])
        errors, remaining = errors[..., order], 1 - correlation**2
        innovations = errors - correlation * np.roll(errors, 1, axis=-1)
        squares = (innovations**2 / remaining).sum(axis=-1)
        if self.infers_spread(pairs):  # from the innovations, which are independent
            variance = np.maximum(squares / order.size, _EXACT)
            sd, squares = sd * np.expand_dims(np.sqrt(variance), -1), squares / variance
        return -0.5 * (squares + np.log(2 * math.pi * sd[..., order] ** 2 * remaining).sum(axis=-1))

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
    def _correlations(pairs: Pairing, rho: float | Array) -> tuple[Any, Array]:
        order, lags = pairs.sequence
        lags, index = np.unique(lags, return_inverse=True)  # few, and powers are slow
        odd = np.rint(np.where(np.isfinite(lags), lags, 0)) % 2 == 1
        return order, (np.abs(rho) ** lags * np.where(odd & (rho < 0), -1, 1))[..., index]


class Poisson(Likelihood):
    """Counts, whose mean and variance are the simulated value."""

    name: ClassVar[str] = "poisson"

    def check(self, pairs: Pairing) -> None:
        counts = pairs.observed
        _refuse(pairs, (counts < 0) | (np.abs(counts - np.rint(counts)) > 1e-6), "a count")

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> Any:
        mean = np.maximum(simulated, _TINY)
        return self._log_masses(pairs.observed, mean, **arguments).sum(axis=-1)

    def _log_masses(self, counts: Array, mean: Array, **arguments: Any) -> Array:
        from scipy.special import gammaln

        masses: Array = counts * np.log(mean) - mean - gammaln(counts + 1)
        return masses

    def _log_tails(self, limits: Pairing, simulated: Array, **arguments: Any) -> Array:
        # "<5" and ">=5" part the counts after 4; "<=5" and ">5" after 5.
        parts_before = (limits.censoring != AT_MOST) & (limits.censoring != ABOVE)
        last: Array = np.rint(limits.observed) - parts_before
        mean, is_upper = np.maximum(simulated, _TINY), limits.sides < 0
        below, above = self._cdf_and_survival(np.maximum(last, 0), mean, **arguments)
        chance = np.where(last < 0, ~is_upper, np.where(is_upper, below, above))
        tails: Array = np.log(chance)
        # Where the tail underflows, its nearest count holds nearly all of it.
        nearest = self._log_masses(last + ~is_upper, mean, **arguments)
        return np.where((chance == 0) & (last >= 0), nearest, tails)

    def _cdf_and_survival(
        self, counts: Array, mean: Array, **arguments: Any
    ) -> tuple[Array, Array]:
        from scipy.special import pdtr, pdtrc

        return pdtr(counts, mean), pdtrc(counts, mean)

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> Array:
        return rng.poisson(np.clip(simulated, 0, 1e18)).astype(float)


class NegativeBinomial(Poisson):
    """Overdispersed counts: the variance is mean + mean**2 / size."""

    name: ClassVar[str] = "negative-binomial"
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {"size": _POSITIVE}

    size: Argument = Field(description="Often called phi or k. The larger, the nearer to Poisson.")

    def _log_masses(self, counts: Array, mean: Array, **arguments: Any) -> Array:
        from scipy.special import betaln

        size = arguments["size"]
        log_binomial = -betaln(counts + 1, size) - np.log(counts + size)
        masses: Array = log_binomial - size * np.log1p(mean / size) - counts * np.log1p(size / mean)
        return masses

    def _cdf_and_survival(
        self, counts: Array, mean: Array, **arguments: Any
    ) -> tuple[Array, Array]:
        from scipy.special import betainc

        size = arguments["size"]
        return (
            betainc(size, counts + 1, size / (size + mean)),
            betainc(counts + 1, size, mean / (size + mean)),
        )

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> Array:
        size = arguments["size"]
        return super()._draw(pairs, rng.gamma(size, np.maximum(simulated, 0) / size), rng)


class Exponential(Likelihood):
    """Waiting times, whose mean is the simulated value."""

    name: ClassVar[str] = "exponential"

    def check(self, pairs: Pairing) -> None:
        _refuse(pairs, pairs.observed < 0, "0 or more")

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> Any:
        mean = np.maximum(simulated, _TINY)
        return -(np.log(mean) + pairs.observed / mean).sum(axis=-1)

    def _log_tails(self, limits: Pairing, simulated: Array, **arguments: Any) -> Array:
        log_survival = -limits.observed / np.maximum(simulated, _TINY)
        return np.where(limits.sides > 0, log_survival, np.log(-np.expm1(log_survival)))

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> Array:
        return rng.exponential(np.maximum(simulated, 0))


class OwnLikelihood(Likelihood):
    """A user's function. One read from a store has only its `digest` and `arguments`."""

    name: ClassVar[str] = "function"
    vectorised: ClassVar[bool] = False

    digest: str
    arguments: tuple[str, ...]
    function: Callable[..., Any] | None = Field(None, exclude=True)

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(self.arguments)

    def _evaluated(self, values: Mapping[str, Value]) -> dict[str, Any]:
        return {"keywords": {name: values[name] for name in self.arguments}}

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> Any:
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

    def _censored_log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> float:
        return float(self._log_density(pairs, pairs.clipped(simulated), **arguments))

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> None:
        return None


BUILT_IN = (Normal, Lognormal, StudentT, Laplace, Ar1, Poisson, NegativeBinomial, Exponential)
LIKELIHOODS: Registry[type[Likelihood]] = Registry(
    "likelihood", {kind.name: kind for kind in BUILT_IN}
)


def _refuse(pairs: Pairing, invalid: Any, wanted: str) -> None:
    for row in np.flatnonzero(invalid)[:1]:
        raise StudyError(
            f"the observation at {format_key(pairs.keys, row)} is {pairs.observed[row]:g}, and "
            f"this likelihood needs each to be {wanted}. Declare it missing, or pick another."
        )
