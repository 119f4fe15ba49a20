"""Try the analysis on stored runs whose parameters are known, as if each had been observed.

Cross-validation holds out runs from the priors; Csilléry et al. (2012). The coverage test holds
out runs near the observations; Prangle, Blum, Popovic and Sisson (2014).
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._abc.adjustment import adjusted
from calibrant.methods.infer._abc.generations import Population, thinned, truncated
from calibrant.methods.infer._abc.modes import Rows
from calibrant.methods.infer._abc.pool import Pool
from calibrant.methods.infer._abc.telling import Accepted, Tables
from calibrant.problem.findings import CONFIDENCE
from calibrant.problem.samples import quantiles
from calibrant.series import Array

_FEWEST_RUNS, _FEWEST_ACCEPTED, _MOST_ACCEPTED = 100, 10, 2000
_HELD_OUT = 100
_VALUES, _CALLS = 2_000_000, 2000  # the most that one held-out run is compared with


@dataclass(frozen=True, eq=False)
class _Table:
    """Some `rows` of the pool, of which an analysis accepts the nearest `count`."""

    pool: Pool
    rows: Rows
    log_weights: Array
    count: int
    adjust: bool

    def analyses(self, places: Rows) -> Iterator[tuple[Array, Array, Array]]:
        """For each of these rows of the table: its scores, and weighted samples of them."""
        problem, residuals = self.pool.problem, self.pool.residuals[self.rows]
        scores, outputs = problem.to_normal(self.pool.points[self.rows]), self.pool.outputs
        numbers = self.pool.numbers[self.rows]
        for place in places:
            distances = np.full(len(residuals), np.inf)
            with contextlib.suppress(ArithmeticError, ValueError):  # a metric may refuse it
                distances = self.pool.distance.between(residuals, residuals[place])
            distances[numbers == numbers[place]] = np.inf
            tolerance = np.partition(distances, self.count - 1)[self.count - 1]
            if np.isfinite(tolerance):
                near = thinned(np.flatnonzero(distances <= tolerance), _MOST_ACCEPTED)
                weights, moved = truncated(self.log_weights[near]), None
                if self.adjust:
                    errors = (residuals[near] - residuals[place])[:, outputs]
                    moved = adjusted(scores[near], errors, weights, problem.discrete)
                yield scores[place], scores[near] if moved is None else moved, weights


def checks_of(
    accepted: Accepted, from_prior: int, log_weights: Callable[[Rows], Array] | None = None
) -> Tables:
    """The tables "checks" and "held_out"; none where runs cannot stand in for observations.

    The first rows of the pool are `from_prior`, and `log_weights` is needed if there are others.
    """
    pool, kept, adjust = accepted.pool, accepted.population, accepted.moved is not None
    problem, held = pool.problem, len(pool.residuals)
    most = _VALUES // pool.residuals.shape[1] if pool.distance.is_quick else _CALLS
    prior = np.arange(min(from_prior, held, max(most, _FEWEST_RUNS)))
    if not problem.has_residuals or any(term.by_likelihood for term in problem.terms):
        return {}
    if np.unique(pool.numbers[prior]).size < _FEWEST_RUNS:
        return {}
    rng = np.random.default_rng(0)
    share = min(kept.accepted / len(pool), 0.05 if log_weights else 0.5)
    count = max(_FEWEST_ACCEPTED, round(share * prior.size))
    table = _Table(pool, prior, np.zeros(prior.size), count, adjust)
    found = [
        (own, quantiles(samples, weights, 0.5))
        for own, samples, weights in table.analyses(prior[:_HELD_OUT])
    ]
    if len(found) < _HELD_OUT / 2:
        return {}
    true, estimates = np.array(found).transpose(1, 0, 2)
    ranks = np.empty((0, problem.dimension))
    if problem.stochastic and not log_weights:
        ranks = _ranks(table, np.argsort(pool.distances[prior], kind="stable")[:_HELD_OUT], rng)
    elif problem.stochastic and log_weights and pool.is_whole:
        ranks = _weighted_ranks(pool, kept, log_weights, most, adjust, rng)
    errors = _errors(true, estimates, problem.to_normal(pool.points[prior]))
    return {
        "checks": {"parameter": problem.names, "error": errors.tolist(), **_coverage(ranks)},
        "held_out": {
            "true": problem.from_normal(true).T.tolist(),
            "estimate": problem.from_normal(estimates).T.tolist(),
            "rank": ranks.T.tolist(),
        },
    }


def _weighted_ranks(
    pool: Pool,
    kept: Population,
    log_weights: Callable[[Rows], Array],
    most: int,
    adjust: bool,
    rng: Generator,
) -> Array:
    """Where runs were not drawn from the prior, the held-out ones are picked by their weights."""
    rows = thinned(np.arange(len(pool)), min(max(most, _FEWEST_RUNS), 10_000))
    logs, near = log_weights(rows), np.flatnonzero(pool.distances[rows] <= kept.tolerance)
    count = min(_HELD_OUT, near.size // 3)
    if count < 2 * _FEWEST_ACCEPTED:
        return np.empty((0, pool.problem.dimension))
    weights = truncated(logs[near])
    marks = (np.arange(count) + rng.random()) / count * weights.sum()
    places = near[np.minimum(np.searchsorted(np.cumsum(weights), marks), near.size - 1)]
    return _ranks(_Table(pool, rows, logs, min(near.size, rows.size // 2), adjust), places, rng)


def _ranks(table: _Table, places: Rows, rng: Generator) -> Array:
    """The share of each analysis's samples below the true value: uniform, if all is well."""
    ranks = []
    for true, samples, weights in table.analyses(places):
        # The true value counts as one more sample, and takes a random place among its equals.
        own = weights @ weights / weights.sum()
        below, equal = weights @ (samples < true), weights @ (samples == true) + own
        ranks.append((below + rng.random(true.size) * equal) / (weights.sum() + own))
    return np.array(ranks).reshape(-1, table.pool.problem.dimension)


def _errors(true: Array, estimates: Array, prior: Array) -> Array:
    """The squared error over that of the prior's median, in quantiles so that any scale will do."""
    from scipy.special import ndtr

    blind = ((ndtr(true) - ndtr(np.median(prior, axis=0))) ** 2).sum(axis=0)
    return np.asarray(((ndtr(true) - ndtr(estimates)) ** 2).sum(axis=0) / np.maximum(blind, 1e-12))


def _coverage(ranks: Array) -> dict[str, Sequence[Any]]:
    """How often the interval held the true value, and whether the ranks are uniform.

    Folded about their middle, they show a wrong width far sooner. The smaller p-value is doubled.
    """
    count, dimension = ranks.shape
    if not count:
        return {"coverage": [None] * dimension, "p_value": [None] * dimension}
    folded = np.abs(2 * ranks - 1)
    p_values = np.minimum(2 * np.minimum(_uniformity(ranks), _uniformity(folded)), 1)
    return {"coverage": (folded <= CONFIDENCE).mean(axis=0).tolist(), "p_value": p_values.tolist()}


def _uniformity(shares: Array) -> Array:
    """Kolmogorov and Smirnov's p-value for each column, in the form of Stephens (1970)."""
    from scipy.special import kolmogorov

    count = len(shares)
    middles = (np.arange(count)[:, None] + 0.5) / count
    gaps = np.abs(np.sort(shares, axis=0) - middles).max(axis=0) + 0.5 / count
    return np.asarray(kolmogorov(gaps * (count**0.5 + 0.12 + 0.11 / count**0.5)))
