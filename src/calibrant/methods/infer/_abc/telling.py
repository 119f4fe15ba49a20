"""From accepted runs to samples, and what to say about them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from calibrant.errors import listing
from calibrant.methods.infer._abc.adjustment import adjusted
from calibrant.methods.infer._abc.distance import parts
from calibrant.methods.infer._abc.generations import Generations, Population
from calibrant.methods.infer._abc.pool import Pool
from calibrant.problem.findings import Findings
from calibrant.problem.samples import Samples
from calibrant.series import Array

Tables: TypeAlias = Mapping[str, Mapping[str, Sequence[Any]]]

# The effective size of a result, over the root of the runs made: a larger budget buys both more
# samples and a smaller tolerance. The regression makes up for a wider one.
PLAIN, WIDER = 4.0, 9.0
_FEWEST = 10  # effective samples within a given epsilon, below which a wider one is taken
_FEWEST_FOR_RANGE = 100  # runs, whose range then shows what the model can give

COLLAPSING = (
    "The model is deterministic, so the samples close in on the best fit as the budget grows, and "
    "their spread is no uncertainty. Give an epsilon, let the model add the measurement error, or "
    "use de-mc with a likelihood."
)
_OUTSIDE = (
    "The observations lie outside the outputs of even the nearest runs, so the samples were not "
    "adjusted. The model or the priors may be unable to give these data."
)
_TOO_MANY = "The runs have too many outputs to hold in memory, so the samples were not adjusted."
_FAILURES = (
    "Runs that failed or timed out count as rejected, so the samples avoid the values at which "
    "the model fails or is slow."
)


@dataclass(frozen=True, eq=False)
class Accepted:
    """The runs that make the samples. `moved` has their points after any regression."""

    pool: Pool
    population: Population
    warnings: tuple[str, ...] = ()
    moved: Array | None = None

    @classmethod
    def reached(cls, generations: Generations, epsilon: float | None, size: float = PLAIN) -> Self:
        """Those within `epsilon`, or else within what the budget has allowed."""
        pool = generations.pool
        asked = None if epsilon is None else generations.at(epsilon)
        if asked and asked.effective_size >= _FEWEST:
            return cls(pool, asked)
        best = generations.best(min(size * math.sqrt(pool.draws), len(pool) / 5))
        if asked is None:
            return cls(pool, best, () if pool.problem.stochastic else (COLLAPSING,))
        if best.tolerance <= asked.tolerance:
            return cls(pool, asked)
        instead = f"The samples are those within {best.tolerance:.4g}. Raise max_runs or epsilon."
        return cls(pool, best, (f"{shortfall(pool, asked)} {instead}",))

    def adjusted(self) -> Self:
        """After the regression, or else with a warning that says why not."""
        pool, problem, (rows, weights, *_) = self.pool, self.pool.problem, self.population
        if not pool.is_whole:
            return dataclasses.replace(self, warnings=(*self.warnings, _TOO_MANY))
        points, errors = pool.points[rows], pool.residuals[rows][:, pool.outputs]
        scores = adjusted(problem.to_normal(points), errors, weights, problem.discrete)
        if scores is None:
            return dataclasses.replace(self, warnings=(*self.warnings, _OUTSIDE))
        moved = np.where(problem.discrete, points, problem.from_normal(scores))
        is_feasible = [[problem.feasible(point)] for point in moved]
        return dataclasses.replace(self, moved=np.where(is_feasible, moved, points))

    def findings(self, checks: Tables | None = None) -> Findings:
        """What to publish. A run that was drawn several times is one sample."""
        pool, (rows, weights, tolerance, count) = self.pool, self.population
        samples, account = None, f"{count:,} of {pool.draws:,} draws were accepted"
        if count:
            points = pool.points[rows] if self.moved is None else self.moved
            runs, first, places = np.unique(
                pool.numbers[rows], return_index=True, return_inverse=True
            )
            weights = np.bincount(places, weights).astype(float)
            samples = Samples.at(pool.problem, points[first], weights, runs.tolist())
        if self.moved is not None:
            account += " and adjusted by regression"
        return findings_of(pool, samples, tolerance, account, self.warnings, checks)


def findings_of(
    pool: Pool,
    samples: Samples | None,
    tolerance: float,
    account: str,
    warnings: Sequence[str],
    checks: Tables | None = None,
) -> Findings:
    """Every table is given, if only empty, so that none of an earlier stage shows through."""
    is_loss = pool.distance.scales is None
    plan = f"{account}, within a {'loss' if is_loss else 'normalised distance'} of {tolerance:.4g}"
    tables: Tables = {
        "samples": samples.table if samples else {},
        "tolerance": {"account": [plan]},
        "checks": {},
        "held_out": {},
        **(checks or {}),
    }
    if far := _out_of_reach(pool):
        warnings = [far, *(each for each in warnings if each != _OUTSIDE)]
    return Findings(plan, "", tables, [*warnings, *([_FAILURES] if pool.failed else [])])


def _out_of_reach(pool: Pool) -> str:
    """Some runs are always the nearest, so samples alone do not show that the model cannot fit."""
    if len(residuals := pool.residuals) < _FEWEST_FOR_RANGE:
        return ""
    low, high = residuals.min(axis=0), residuals.max(axis=0)
    is_beyond = np.maximum(low, -high) > 0.1 * high - 0.1 * low
    names = dict.fromkeys(
        term.name
        for term, columns in parts(pool.problem)
        if term.weight and term.calibration and is_beyond[columns].mean() > 0.5
    )
    if not names:
        return ""
    return (
        f"No run comes near the observations of {listing(names)}: they lie outside all that was "
        "simulated, so the samples are only the least bad runs. Check the units, and widen the "
        "priors."
    )


def shortfall(pool: Pool, asked: Population) -> str:
    """That too few runs were accepted, and how near one came."""
    return (
        f"{f'Only {asked.accepted:,} of the runs' if asked.accepted else 'No run'} came within "
        f"epsilon = {asked.tolerance:g}: the smallest distance was {pool.distances.min():.4g}."
    )
