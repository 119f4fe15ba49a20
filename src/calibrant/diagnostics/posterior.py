"""Marginal posteriors: summaries of each parameter's samples, beside its prior."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from calibrant.diagnostics.declaration import Declaration
from calibrant.numerics import mcmc_diagnostics
from calibrant.numerics.clustering import find_clusters
from calibrant.problem.parameter import Parameter
from calibrant.problem.problem import Problem
from calibrant.problem.samples import Samples, quantiles
from calibrant.problem.space import Space, Values
from calibrant.series import Array, Rows
from calibrant.wording import level_text

_PRIOR_DRAWS, _MIN_PRIOR_DRAWS = 2000, 100  # made; and left by the constraints, to be of use
_MAX_PRIOR_VALUES = 2_000_000  # in all the draws, which are fewer in a large study
_MAX_LABELS = 8  # that are listed with their probabilities
_MAX_CLUSTERED, _MAX_CLUSTERED_PARAMETERS = 400, 30  # draws in which modes are looked for
_MIN_MODE = 0.03  # of the weight


def tails(level: float) -> tuple[float, float]:
    """The quantiles at the ends of an equal-tailed interval."""
    return (1 - level) / 2, (1 + level) / 2


@dataclass(frozen=True, eq=False)
class Marginal:
    """One parameter's samples, and draws from its `prior`, which may be none.

    Where its values are text, both hold places among the `labels`.
    """

    name: str
    parameter: Parameter
    values: Array
    weights: Array
    prior: Array
    labels: list[str]
    r_hat: float
    effective_size: float
    level: float

    @cached_property
    def interval(self) -> tuple[float, float, float]:
        """The equal-tailed credible interval's lower end, the median and the upper end."""
        low, high = tails(self.level)
        lower, median, upper = quantiles(self.values, self.weights, [low, 0.5, high])
        return float(lower), float(median), float(upper)

    @property
    def shares(self) -> str:
        """The weight of each label, the largest first: "even 72%, by-house 28%"."""
        weights = np.bincount(self.values.astype(int), self.weights, len(self.labels))
        order = np.argsort(-weights, kind="stable")[:_MAX_LABELS]
        return ", ".join(f"{self.labels[i]} {weights[i]:.0%}" for i in order)

    @property
    def narrowing(self) -> float:
        """The interval's width over the prior's, on the parameter's scale; NaN if unknown."""
        if self.labels or not self.prior.size:
            return math.nan
        own, prior = (
            self.scaled(self.interval[::2]),
            self.scaled(np.quantile(self.prior, tails(self.level))),
        )
        return float(np.ptp(own) / np.ptp(prior)) if np.ptp(prior) else math.nan

    @cached_property
    def is_logarithmic(self) -> bool:
        """Whether it is seen on a log scale."""
        return self.parameter.scale == "log" and bool(self.values.min() > 0)

    def scaled(self, values: Sequence[float] | Array) -> Array:
        """Values on the parameter's scale."""
        scaled: Array = np.log10(values) if self.is_logarithmic else np.asarray(values, float)
        return scaled

    def record(self) -> dict[str, Any]:
        """Its row of `Result.posterior`, with None for a gap."""
        with np.errstate(all="ignore"):
            mean = float(self.weights @ self.values)
            sd = math.sqrt(self.weights @ (self.values - mean) ** 2)
        lower, median, upper = self.interval
        row = {"mean": mean, "sd": sd, "median": median, "lower": lower, "upper": upper}
        row = dict.fromkeys(row, math.nan) if self.labels else row
        row |= {"r_hat": self.r_hat, "effective_size": self.effective_size}
        numbers = {key: value if math.isfinite(value) else None for key, value in row.items()}
        return {**numbers, "shares": self.shares} if self.labels else numbers


@dataclass(frozen=True, eq=False)
class PosteriorSummary:
    """The marginals of the samples that a `sampler` gave: free parameters, then derived ones."""

    sampler: Declaration
    samples: Samples
    chains: int
    marginals: list[Marginal]

    @property
    def method(self) -> str:
        """The sampler's name."""
        return self.sampler.name

    @property
    def is_region(self) -> bool:
        """Whether the samples only fill a not-ruled-out-yet (NROY) space, and are no posterior."""
        return "nroy" in self.sampler.traits

    @property
    def is_approximate(self) -> bool:
        """Whether the samples come from approximate Bayesian computation (ABC)."""
        return "abc" in self.sampler.traits

    @property
    def noun(self) -> str:
        """What the samples are of."""
        return "NROY space" if self.is_region else "posterior"

    @property
    def free(self) -> list[Marginal]:
        """Those of the parameters that the method chose."""
        return [each for each in self.marginals if each.parameter.free]

    @cached_property
    def pairs(self) -> list[tuple[Marginal, Marginal, float]]:
        """The rank correlations between free numbers, the strongest first."""
        varied = [each for each in self.free if not each.labels and np.ptp(each.values)]
        if len(varied) < 2:
            return []
        matrix = rank_correlations([each.values for each in varied], self.samples.weights)
        places = itertools.combinations(range(len(varied)), 2)
        found = [(varied[i], varied[j], float(matrix[i, j])) for i, j in places]
        return sorted(found, key=lambda pair: -abs(pair[2]))

    @property
    def level(self) -> str:
        """That of its intervals, as text."""
        return level_text(self.marginals[0].level)

    @cached_property
    def modes(self) -> list[tuple[Rows, float]]:
        """Some samples of each separate mode, the most central first, and its weight."""
        real = [e for e in self.free if not e.parameter.discrete and np.ptp(e.values)]
        is_other = self.is_region or "ensemble" in self.sampler.traits
        if is_other or not 0 < len(real) <= _MAX_CLUSTERED_PARAMETERS:
            return []
        # A chain's draws are clumped, which would pass for modes if there were too many.
        count = int(np.clip(np.nanmax([0, *(e.effective_size for e in real)]), 100, _MAX_CLUSTERED))
        rows = self.samples.shuffled(count, np.random.default_rng(0))
        points = np.column_stack([each.scaled(each.values[rows]) for each in real])
        points /= np.abs(points).max(axis=0) + 1e-300
        points, first, counts = np.unique(points, axis=0, return_index=True, return_counts=True)
        found = []
        for own in find_clusters(points):
            offsets = (points[own] - np.median(points[own], axis=0)) / (points.std(axis=0) + 1e-300)
            central = own[np.argsort(np.linalg.norm(offsets, axis=1))]
            found.append((rows[first[central]], float(counts[own].sum()) / count))
        return sorted((each for each in found if each[1] >= _MIN_MODE), key=lambda each: -each[1])

    def records(self) -> dict[str, dict[str, Any]]:
        """Each parameter's numbers, by name."""
        return {each.name: each.record() for each in self.marginals}


def posterior_of(
    space: Problem,
    samples: Samples,
    sampler: Declaration,
    held: Values,
    prior: Sequence[Mapping[str, Any]] | None = None,
) -> PosteriorSummary | None:
    """Summarise samples. Parameters that they lack were `held` at these values.

    `prior` has draws from the prior, where the sampler made its own.
    """
    level = space.uncertainty.level
    chains = samples.chains if samples.chains and len(samples) % samples.chains == 0 else 0
    prior, marginals = prior or _prior_draws(space, samples, held), []
    for name in sorted(samples.values, key=lambda name: not space.scalar(name).free):
        parameter, values, labels = space.scalar(name), samples.numbers(name), []
        before = [row[name] for row in prior if name in row]
        if values is None or any(isinstance(c, str | bool) for c in parameter.choices or ()):
            column = samples.values[name]
            labels = list(dict.fromkeys(map(str, [*(parameter.choices or before), *column])))
            places = {label: place for place, label in enumerate(labels)}
            values = np.array([places[str(value)] for value in column], dtype=float)
            before = [places[str(value)] for value in before]
        if not np.isfinite(values).all():
            continue
        r_hat, size = math.nan, samples.effective_size
        if chains:
            draws = values.reshape(chains, -1)
            r_hat, size = mcmc_diagnostics.r_hat(draws), mcmc_diagnostics.effective_size(draws)
        drawn = np.sort(np.array([x for x in before if not isinstance(x, str)], dtype=float))
        marginals.append(
            Marginal(name, parameter, values, samples.weights, drawn, labels, r_hat, size, level)
        )
    return PosteriorSummary(sampler, samples, chains, marginals) if marginals else None


def rank_correlations(columns: Sequence[Array], weights: Array | None = None) -> Array:
    """Spearman's correlation matrix, which also sees a curved ridge. It is 0 for a constant."""
    ranks = [ecdf(np.sort(column), column) for column in columns]
    covariance = np.cov(ranks, aweights=weights, ddof=0)
    spreads = np.sqrt(np.diag(covariance))
    spreads[spreads < 1e-9] = np.inf
    matrix: Array = covariance / np.outer(spreads, spreads)
    return matrix


def ecdf(ordered: Array, values: Array) -> Array:
    """The empirical distribution function of `ordered` at each value; ties count half."""
    places = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    return places / (2 * ordered.size)


def _prior_draws(space: Space, samples: Samples, held: Values) -> Sequence[Mapping[str, Any]]:
    """A Latin hypercube from the priors, less what the constraints refuse."""
    count = min(_PRIOR_DRAWS, max(_MIN_PRIOR_DRAWS, _MAX_PRIOR_VALUES // space.dimension))
    strata = np.tile((np.arange(count) + 0.5) / count, (space.dimension, 1))
    points = space.from_prior(np.random.default_rng(0).permuted(strata, axis=1).T)
    sampled = samples.values.keys() | samples.arrays.keys()
    fixed = {n: held[n] for n in space.slices if n not in sampled and n in held}
    rows = (space.with_derived(space.free_values(point) | fixed) for point in points)
    absent = space.arrays.keys() - sampled
    allowed = [
        space.scalar_values({name: row[name] for name in row.keys() - absent})
        for row in rows
        if not space.violation(row)
    ]
    return allowed if len(allowed) >= _MIN_PRIOR_DRAWS else []
