"""The outputs that are matched, their variances, and the n-th maximum implausibility."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np

from calibrant.numerics.arrays import evenly_spaced
from calibrant.problem.likelihood import Normal, Poisson
from calibrant.problem.loss import Term
from calibrant.problem.pairing import Pairing
from calibrant.problem.pairing.keys import format_key
from calibrant.problem.problem import Problem
from calibrant.series import Array, Rows

VarianceSource: TypeAlias = Literal["given", "likelihood", "floor", "misfit"]
"""Where a target's observation and discrepancy variance comes from."""

_THREE_SIGMA_TAIL = 0.0027  # the probability of a normal error beyond 3 standard deviations
# Heuristics; benchmarks/history.py measures them together.
MIN_DISCREPANCY = 0.05  # of the observations' standard deviation, where none is given
GUARD_FACTOR = 5 / 3  # times the cut-off: a residual that chance does not explain, among any number
_FALSE_REJECTION_RATE = 0.015  # of the true parameters, over all groups, for independent errors
_AUTOCORRELATION_ALLOWANCE = 0.03  # the further share of a series that may exceed the cut-off
_MIN_SERIES = 10  # so many values are ranked apart from those of other targets
_MONTE_CARLO_DRAWS = 1000  # that estimate a likelihood's variance


@dataclass(frozen=True, eq=False)
class TargetOutputs:
    """One term's values: `rows` of its pairs, which are `columns` of all the outputs."""

    term: Term
    pairs: Pairing
    rows: Rows
    columns: Rows
    source: VarianceSource


@dataclass(frozen=True, eq=False)
class OutputGroup:
    """Values whose `nth` largest implausibility must be within the cut-off.

    If it is `guarded`, the largest must also be within `GUARD_FACTOR` times the cut-off.
    """

    parts: list[TargetOutputs]
    columns: Rows
    nth: int
    guarded: bool = False

    def nth_largest(self, implausibilities: Array) -> Array:
        """The implausibility to set against the cut-off, from each value's; one row a point."""
        top = np.partition(implausibilities[:, self.columns], -self.nth, axis=1)[:, -self.nth :]
        nth_largest: Array = np.maximum(top[:, 0], top.max(axis=1) / GUARD_FACTOR * self.guarded)
        return nth_largest


@dataclass(frozen=True, eq=False)
class MatchedOutputs:
    """`variance` is that of observation error and discrepancy, in the targets' own units.

    `indices` says where each value stands among a run's residuals.
    """

    parts: list[TargetOutputs]
    groups: list[OutputGroup]
    indices: Rows
    variance: Array

    @classmethod
    def of(
        cls,
        problem: Problem,
        discrepancy: float | Mapping[str, float] | None,
        nth: int | None,
        limit: int | None,
    ) -> Self:
        """Those of every target with a weight, thinned evenly to about `limit`."""
        starts = np.cumsum([0, *(term.observed.size for term in problem.terms)])
        terms = [(t, start) for t, start in zip(problem.terms, starts, strict=False) if t.weight]
        limit = values_per_series([term.observed.size for term, _ in terms], limit)
        parts, indices, variances, count = [], [], [], 0
        for term, start in terms:
            assert term.calibration is not None
            own = discrepancy.get(term.name) if isinstance(discrepancy, Mapping) else discrepancy
            variance, source = _variance(problem, term, term.calibration, own)
            rows = evenly_spaced(term.observed.size, limit)
            parts.append(
                TargetOutputs(term, term.calibration, rows, count + np.arange(rows.size), source)
            )
            indices.append(start + rows)
            variances.append(variance[rows])
            count += rows.size
        return cls(parts, _groups(parts, nth), np.concatenate(indices), np.concatenate(variances))

    @cached_property
    def observed(self) -> Array:
        """The observations."""
        return np.concatenate([part.pairs.observed[part.rows] for part in self.parts])

    def residuals_of(self, residuals: Array) -> Array:
        """A run's simulated less observed values."""
        return residuals[self.indices] * self._sigma

    def clipped(self, residuals: Array) -> Array:
        """The residuals, with 0 where an observation is a limit that is met."""
        return (
            np.where(self._sides * residuals > 0, 0, residuals) if self._sides.any() else residuals
        )

    def implausibility(self, residuals: Array, variance: Array) -> Array:
        """|simulated - observed| / sqrt(variance); Craig et al. (1997). One row a point."""
        distance: Array = np.abs(self.clipped(residuals)) / np.sqrt(variance)
        return distance

    def overall(self, implausibilities: Array) -> Array:
        """The implausibility of each point, from that of each of its values."""
        largest: Array = np.max(
            [group.nth_largest(implausibilities) for group in self.groups], axis=0
        )
        return largest

    def of_part(self, part: TargetOutputs, implausibilities: Array) -> Array:
        """As `overall`, for one term by itself."""
        return OutputGroup([part], part.columns, self._rank_of(part)).nth_largest(implausibilities)

    def variance_with_misfit(self, residuals: Array) -> Array:
        """`variance`, with the misfit of the best run for the targets that say nothing of theirs.

        Where a few residuals are far larger than the rest, they set it, so that this run is kept.
        """
        variance = self.variance.copy()
        for part in self.parts:
            if part.source == "misfit":
                squares = np.sort(self.clipped(residuals)[part.columns] ** 2)
                large = squares[-self._rank_of(part)]
                variance[part.columns] = max(squares.mean(), large / 4, variance[part.columns[0]])
        return variance

    def name(self, column: int) -> str:
        """A value as a person would point to it: "flow at date 2002-03-01"."""
        part = next(part for part in self.parts if column <= part.columns[-1])
        if part.pairs.observed.size == 1:
            return part.term.label
        key = format_key(part.pairs.keys, part.rows[column - part.columns[0]])
        return f"{part.term.label} at {', '.join(part.pairs.key_names)} {key}"

    def _rank_of(self, part: TargetOutputs) -> int:
        return next((group.nth for group in self.groups if group.parts == [part]), 1)

    @cached_property
    def _sides(self) -> Array:
        return np.concatenate([part.pairs.sides[part.rows] for part in self.parts])

    @cached_property
    def _sigma(self) -> Array:
        return np.concatenate([part.pairs.sigma[part.rows] for part in self.parts])


def values_per_series(sizes: list[int], limit: int | None) -> int:
    """How many values each series may keep for about `limit` in all; short ones keep all theirs."""
    left = limit or sum(sizes)
    for done, size in enumerate(sorted(sizes)):
        if size * (len(sizes) - done) > left:
            return max(left // (len(sizes) - done), _MIN_SERIES)
        left -= size
    return max(sizes)


def default_nth(count: int, risk: float) -> int:
    """The least n such that the truth has n of `count` values over 3 at this `risk`."""
    from scipy.stats import binom

    by_chance = int(binom.isf(risk, count, _THREE_SIGMA_TAIL))
    return 1 + min(by_chance + int(_AUTOCORRELATION_ALLOWANCE * count), (count - 1) // 2)


def _groups(parts: list[TargetOutputs], nth: int | None) -> list[OutputGroup]:
    """Unless `nth` is given, the exceedances that are allowed must never hide a whole target.

    So each series stands alone, and a group of several short targets is guarded.
    """
    series = [] if nth else [part for part in parts if part.rows.size >= _MIN_SERIES]
    rest = [part for part in parts if part not in series]
    members = [[part] for part in series] + ([rest] if rest else [])
    groups = []
    for own in members:
        columns = np.concatenate([part.columns for part in own])
        rank = nth or default_nth(columns.size, _FALSE_REJECTION_RATE / len(members))
        guarded = not nth and rank > 1 and len(own) > 1
        groups.append(OutputGroup(own, columns, min(rank, columns.size), guarded))
    return groups


def _variance(
    problem: Problem, term: Term, pairs: Pairing, discrepancy: float | None
) -> tuple[Array, VarianceSource]:
    observed = pairs.observed
    varies = observed.size > 2 and np.ptp(observed) > 0
    spread = float(observed.std() if varies else np.abs(observed).max()) or 1.0
    variance = np.full(observed.size, (discrepancy or 0.0) ** 2)
    if (implied := _implied_variance(problem, term, pairs)) is not None:
        return variance + implied, "likelihood"
    if pairs.has_sigma:
        return variance + pairs.sigma**2, "given"
    if discrepancy or (problem.stochastic and discrepancy is not None):
        return variance + (1e-9 * spread) ** 2, "given"  # some values may never vary
    return variance + (MIN_DISCREPANCY * spread) ** 2, "floor" if problem.stochastic else "misfit"


def _implied_variance(problem: Problem, term: Term, pairs: Pairing) -> Array | None:
    """That of observations drawn around these, where the likelihood says more than `sigma`."""
    likelihood, rng = term.likelihood, np.random.default_rng(0)
    if type(likelihood) is Normal and likelihood.sigma is None and likelihood.relative is None:
        return None
    if likelihood.infers_spread(pairs):
        return None
    values = problem.constants | problem.values(problem.start)
    centre = pairs.observed + isinstance(likelihood, Poisson)  # a count of 0 is not exact
    squares = np.zeros(centre.size)
    for _ in range(_MONTE_CARLO_DRAWS):
        if (drawn := likelihood.draw(pairs, centre, values, rng)) is None:
            return None
        squares += (drawn - centre) ** 2
    return (
        np.maximum(squares, squares[squares > 0].min()) / _MONTE_CARLO_DRAWS
        if squares.any()
        else None
    )
