"""Cross-validation and the coverage test, with stored runs as pseudo-observed data.

Cross-validation holds out runs from the priors; Csilléry et al. (2012). The coverage test holds
out runs near the observations; Prangle, Blum, Popovic and Sisson (2014).
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._abc.generations import Particles, thinned
from calibrant.methods.infer._abc.posterior import AbcPosterior, Tables
from calibrant.methods.infer._abc.reference_table import ReferenceTable
from calibrant.methods.infer._abc.regression_adjustment import adjusted
from calibrant.numerics.clustering import Rows
from calibrant.numerics.importance_sampling import systematic_resample, truncated_weights
from calibrant.problem.findings import CONFIDENCE
from calibrant.problem.samples import quantiles
from calibrant.series import Array

# Heuristics, which bound the cost and the noise of the checks.
_MIN_RUNS, _MIN_ACCEPTED, _MAX_ACCEPTED = 100, 10, 2000
_HELD_OUT = 100  # pseudo-observed data sets
_MAX_VALUES, _MAX_METRIC_CALLS, _MAX_ROWS = 2_000_000, 2000, 10_000  # for each of those
_MAX_RATE, _MAX_RATE_SMC = 0.5, 0.05  # acceptance rates among the runs from the prior


@dataclass(frozen=True, eq=False)
class _Reanalysis:
    """Some `rows` of the table, of which an analysis accepts the nearest `count`."""

    table: ReferenceTable
    rows: Rows
    log_weights: Array
    count: int
    adjust: bool

    def analyses(self, held_out: Rows) -> Iterator[tuple[Array, Array, Array]]:
        """For each of these rows of the table: its scores, and weighted samples of them."""
        problem, residuals = self.table.problem, self.table.residuals[self.rows]
        scores, outputs = problem.to_normal(self.table.points[self.rows]), self.table.outputs
        numbers = self.table.numbers[self.rows]
        for row in held_out:
            distances = np.full(len(residuals), np.inf)
            with contextlib.suppress(ArithmeticError, ValueError):  # a metric may refuse it
                distances = self.table.distance.between(residuals, residuals[row])
            distances[numbers == numbers[row]] = np.inf
            tolerance = np.partition(distances, self.count - 1)[self.count - 1]
            if np.isfinite(tolerance):
                near = thinned(np.flatnonzero(distances <= tolerance), _MAX_ACCEPTED)
                weights, adjusted_points = truncated_weights(self.log_weights[near]), None
                if self.adjust:
                    errors = (residuals[near] - residuals[row])[:, outputs]
                    adjusted_points = adjusted(scores[near], errors, weights, problem.discrete)
                yield (
                    scores[row],
                    scores[near] if adjusted_points is None else adjusted_points,
                    weights,
                )


def validation_tables(
    accepted: AbcPosterior, from_prior: int, log_weights: Callable[[Rows], Array] | None = None
) -> Tables:
    """The tables "checks" and "held_out"; none where runs cannot stand in for observations.

    The first rows of the table are `from_prior`, and `log_weights` is needed if there are others.
    """
    table, kept, adjust = accepted.table, accepted.particles, accepted.adjusted_points is not None
    problem, held = table.problem, len(table.residuals)
    limit = (
        _MAX_VALUES // table.residuals.shape[1]
        if table.distance.is_vectorised
        else _MAX_METRIC_CALLS
    )
    prior = np.arange(min(from_prior, held, max(limit, _MIN_RUNS)))
    if not problem.has_residuals or any(term.by_likelihood for term in problem.terms):
        return {}
    if np.unique(table.numbers[prior]).size < _MIN_RUNS:
        return {}
    rng = np.random.default_rng(0)
    rate = min(kept.accepted / len(table), _MAX_RATE_SMC if log_weights else _MAX_RATE)
    count = max(_MIN_ACCEPTED, round(rate * prior.size))
    analysis = _Reanalysis(table, prior, np.zeros(prior.size), count, adjust)
    found = [
        (own, quantiles(samples, weights, 0.5))
        for own, samples, weights in analysis.analyses(prior[:_HELD_OUT])
    ]
    if len(found) < _HELD_OUT / 2:
        return {}
    true, estimates = np.array(found).transpose(1, 0, 2)
    ranks = np.empty((0, problem.dimension))
    if problem.stochastic and not log_weights:
        ranks = _ranks(analysis, np.argsort(table.distances[prior], kind="stable")[:_HELD_OUT], rng)
    elif problem.stochastic and log_weights and table.has_all_residuals:
        ranks = _weighted_ranks(table, kept, log_weights, limit, adjust, rng)
    errors = _prediction_errors(true, estimates, problem.to_normal(table.points[prior]))
    return {
        "checks": {"parameter": problem.names, "error": errors.tolist(), **_coverage(ranks)},
        "held_out": {
            "true": problem.from_normal(true).T.tolist(),
            "estimate": problem.from_normal(estimates).T.tolist(),
            "rank": ranks.T.tolist(),
        },
    }


def _weighted_ranks(
    table: ReferenceTable,
    kept: Particles,
    log_weights: Callable[[Rows], Array],
    limit: int,
    adjust: bool,
    rng: Generator,
) -> Array:
    """Where runs were not drawn from the prior, the held-out ones are picked by their weights."""
    rows = thinned(np.arange(len(table)), min(max(limit, _MIN_RUNS), _MAX_ROWS))
    logs, near = log_weights(rows), np.flatnonzero(table.distances[rows] <= kept.tolerance)
    count = min(_HELD_OUT, near.size // 3)
    if count < 2 * _MIN_ACCEPTED:
        return np.empty((0, table.problem.dimension))
    weights = truncated_weights(logs[near])
    held_out = near[systematic_resample(weights / weights.sum(), count, rng)]
    return _ranks(
        _Reanalysis(table, rows, logs, min(near.size, rows.size // 2), adjust), held_out, rng
    )


def _ranks(analysis: _Reanalysis, held_out: Rows, rng: Generator) -> Array:
    """The posterior rank of each true value, from 0 to 1: uniform if the analysis is calibrated."""
    ranks = []
    for true, samples, weights in analysis.analyses(held_out):
        # The true value counts as one more sample, and takes a random place among its equals.
        own = weights @ weights / weights.sum()
        below, equal = weights @ (samples < true), weights @ (samples == true) + own
        ranks.append((below + rng.random(true.size) * equal) / (weights.sum() + own))
    return np.array(ranks).reshape(-1, analysis.table.problem.dimension)


def _prediction_errors(true: Array, estimates: Array, prior: Array) -> Array:
    """The squared error over that of the prior's median, in quantiles so that any scale will do."""
    from scipy.special import ndtr

    prior_error = ((ndtr(true) - ndtr(np.median(prior, axis=0))) ** 2).sum(axis=0)
    return np.asarray(
        ((ndtr(true) - ndtr(estimates)) ** 2).sum(axis=0) / np.maximum(prior_error, 1e-12)
    )


def _coverage(ranks: Array) -> dict[str, Sequence[Any]]:
    """How often the credible interval held the true value, and whether the ranks are uniform.

    Folded about their middle, they show a wrong width far sooner. The smaller p-value is doubled.
    """
    count, dimension = ranks.shape
    if not count:
        return {"coverage": [None] * dimension, "p_value": [None] * dimension}
    folded = np.abs(2 * ranks - 1)
    p_values = np.minimum(2 * np.minimum(_ks_p_values(ranks), _ks_p_values(folded)), 1)
    return {"coverage": (folded <= CONFIDENCE).mean(axis=0).tolist(), "p_value": p_values.tolist()}


def _ks_p_values(ranks: Array) -> Array:
    """Each column's Kolmogorov-Smirnov p-value for uniformity, in Stephens's (1970) form."""
    from scipy.special import kolmogorov

    count = len(ranks)
    middles = (np.arange(count)[:, None] + 0.5) / count
    gaps = np.abs(np.sort(ranks, axis=0) - middles).max(axis=0) + 0.5 / count
    return np.asarray(kolmogorov(gaps * (count**0.5 + 0.12 + 0.11 / count**0.5)))
