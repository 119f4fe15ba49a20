"""The observed values that a point is judged by, and the rule that judges it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np

from calibrant.problem.likelihood import Normal, Poisson
from calibrant.problem.loss import Term
from calibrant.problem.pairing import Pairing
from calibrant.problem.pairing.keys import format_key
from calibrant.problem.problem import Problem
from calibrant.series import Array, Rows

Basis: TypeAlias = Literal["given", "likelihood", "floor", "misfit"]
"""What says how closely a target must be matched."""

FLOOR = 0.05  # of the observations' spread: the least discrepancy that is ever assumed
GROSS = 5 / 3  # times the cut-off: a miss that chance does not explain, among any number

_BEYOND_THREE = 0.0027  # the chance of a normal error beyond 3 standard deviations
_RISK = 0.015  # of ruling out the truth, over all groups, were the errors independent
_SPARED = 0.03  # the share of a long series that may miss, as its errors come in runs
_SERIES = 10  # so many values are ranked apart from those of other targets
_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class Part:
    """One term's values: `rows` of its pairs, which are `columns` of all the outputs."""

    term: Term
    pairs: Pairing
    rows: Rows
    columns: Rows
    basis: Basis


@dataclass(frozen=True, eq=False)
class Group:
    """Values whose `nth` largest implausibility must be within the cut-off.

    If it is `guarded`, the largest must also be within `GROSS` times the cut-off.
    """

    parts: list[Part]
    columns: Rows
    nth: int
    guarded: bool = False

    def ranked(self, each: Array) -> Array:
        """The implausibility to set against the cut-off, from each value's; one row a point."""
        top = np.partition(each[:, self.columns], -self.nth, axis=1)[:, -self.nth :]
        ranked: Array = np.maximum(top[:, 0], top.max(axis=1) / GROSS * self.guarded)
        return ranked


@dataclass(frozen=True, eq=False)
class Outputs:
    """`variance` is that of observation error and discrepancy, in the targets' own units.

    `places` says where each value stands among a run's residuals.
    """

    parts: list[Part]
    groups: list[Group]
    places: Rows
    variance: Array

    @classmethod
    def of(
        cls,
        problem: Problem,
        discrepancy: float | Mapping[str, float] | None,
        nth: int | None,
        most: int | None,
    ) -> Self:
        """Those of every target with a weight, thinned evenly to about `most`."""
        starts = np.cumsum([0, *(term.observed.size for term in problem.terms)])
        terms = [(t, start) for t, start in zip(problem.terms, starts, strict=False) if t.weight]
        each = fair_share([term.observed.size for term, _ in terms], most)
        parts, places, variances, count = [], [], [], 0
        for term, start in terms:
            assert term.calibration is not None
            own = discrepancy.get(term.name) if isinstance(discrepancy, Mapping) else discrepancy
            variance, basis = _variance(problem, term, term.calibration, own)
            rows = spread_over(term.observed.size, each)
            parts.append(Part(term, term.calibration, rows, count + np.arange(rows.size), basis))
            places.append(start + rows)
            variances.append(variance[rows])
            count += rows.size
        return cls(parts, _groups(parts, nth), np.concatenate(places), np.concatenate(variances))

    @cached_property
    def observed(self) -> Array:
        """The observations."""
        return np.concatenate([part.pairs.observed[part.rows] for part in self.parts])

    def misses(self, residuals: Array) -> Array:
        """A run's simulated less observed values."""
        return residuals[self.places] * self._sigma

    def overall(self, each: Array) -> Array:
        """The implausibility of each point, from that of each of its values."""
        largest: Array = np.max([group.ranked(each) for group in self.groups], axis=0)
        return largest

    def of_part(self, part: Part, each: Array) -> Array:
        """As `overall`, for one term by itself."""
        return Group([part], part.columns, self._rank_of(part)).ranked(each)

    def allowing_for(self, misses: Array) -> Array:
        """`variance`, with the misfit of the best run for the targets that say nothing of theirs.

        Where a few misses are far larger than the rest, they set it, so that this run is kept.
        """
        variance = self.variance.copy()
        for part in self.parts:
            if part.basis == "misfit":
                squares = np.sort(misses[part.columns] ** 2)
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

    def _rank_of(self, part: Part) -> int:
        return next((group.nth for group in self.groups if group.parts == [part]), 1)

    @cached_property
    def _sigma(self) -> Array:
        return np.concatenate([part.pairs.sigma[part.rows] for part in self.parts])


def implausibility(misses: Array, variance: Array) -> Array:
    """Distance from the observations in standard deviations; one row a point."""
    distance: Array = np.abs(misses) / np.sqrt(variance)
    return distance


def fair_share(sizes: list[int], most: int | None) -> int:
    """How many values each series may keep for about `most` in all; short ones keep all theirs."""
    left = most or sum(sizes)
    for done, size in enumerate(sorted(sizes)):
        if size * (len(sizes) - done) > left:
            return max(left // (len(sizes) - done), _SERIES)
        left -= size
    return max(sizes)


def spread_over(size: int, most: int) -> Rows:
    """At most so many of `size` rows, evenly spaced."""
    return np.rint(np.linspace(0, size - 1, min(size, most))).astype(np.intp)


def safe_rank(count: int, risk: float) -> int:
    """The least n for which the truth has n of `count` values beyond 3 only at this risk."""
    from scipy.stats import binom

    by_chance = int(binom.isf(risk, count, _BEYOND_THREE))
    return 1 + min(by_chance + int(_SPARED * count), (count - 1) // 2)


def _groups(parts: list[Part], nth: int | None) -> list[Group]:
    """Unless `nth` is given, the misses that are allowed for must never hide a whole target.

    So each series stands alone, and a group of several short targets is guarded.
    """
    series = [] if nth else [part for part in parts if part.rows.size >= _SERIES]
    rest = [part for part in parts if part not in series]
    members = [[part] for part in series] + ([rest] if rest else [])
    groups = []
    for own in members:
        columns = np.concatenate([part.columns for part in own])
        rank = nth or safe_rank(columns.size, _RISK / len(members))
        guarded = not nth and rank > 1 and len(own) > 1
        groups.append(Group(own, columns, min(rank, columns.size), guarded))
    return groups


def _variance(
    problem: Problem, term: Term, pairs: Pairing, discrepancy: float | None
) -> tuple[Array, Basis]:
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
    return variance + (FLOOR * spread) ** 2, "floor" if problem.stochastic else "misfit"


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
    for _ in range(_DRAWS):
        if (drawn := likelihood.draw(pairs, centre, values, rng)) is None:
            return None
        squares += (drawn - centre) ** 2
    return np.maximum(squares, squares[squares > 0].min()) / _DRAWS if squares.any() else None
