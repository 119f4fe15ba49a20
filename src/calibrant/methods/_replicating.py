"""Replication of a stochastic model: estimates of a point's loss, free of selection bias."""

import math
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from calibrant.engine.evaluator import Evaluator
from calibrant.problem.findings import CONFIDENCE, Best
from calibrant.problem.run import Run
from calibrant.series import Array

Statistic: TypeAlias = Literal["mean", "median"] | float
"""The statistic of the replications; a number is that quantile."""

# Heuristics: the replications that estimate the winner's loss, after the race has selected it.
_CONFIRMATION_FRACTION = 0.4  # of the remaining runs
_MAX_CONFIRMATIONS = 100


def estimate(samples: Array, statistic: Statistic) -> Array:
    """The statistic of each column. A row is a replication."""
    if len(samples) == 1:
        return np.array(samples[0])
    if statistic == "mean":
        return np.array(samples.mean(axis=0))
    return np.array(np.quantile(samples, _level(statistic), axis=0))


def interval(samples: Array, statistic: Statistic) -> Array:
    """The confidence interval of each column's `estimate`; NaN from a single replication.

    Student's t interval for a mean. For a quantile, the distribution-free interval between
    order statistics, with the normal approximation to the binomial.
    """
    from scipy.special import ndtri, stdtrit

    count = len(samples)
    if count < 2:
        return np.full((2, *samples.shape[1:]), np.nan)
    tails = np.array([1 - CONFIDENCE, 1 + CONFIDENCE]) / 2
    if statistic == "mean":
        standard_error = samples.std(axis=0, ddof=1) / math.sqrt(count)
        return np.array(
            samples.mean(axis=0) + np.multiply.outer(stdtrit(count - 1, tails), standard_error)
        )
    level = _level(statistic)
    rank_offsets = ndtri(tails) * math.sqrt(count * level * (1 - level))
    levels = np.clip(level + rank_offsets / (count + 1), 0, 1)
    return np.array(np.quantile(samples, levels, axis=0, method="weibull"))


def replicate(evaluator: Evaluator, points: Sequence[Array], replications: int) -> list[list[Run]]:
    """Run each point so many times, with new seeds, and return its successful runs."""
    runs = evaluator.map(point for point in points for _ in range(replications))
    return [
        [run for run in runs[i * replications : (i + 1) * replications] if run.ok]
        for i in range(len(points))
    ]


def race(evaluator: Evaluator, points: Sequence[Array], runs: int, statistic: Statistic) -> Array:
    """The best of some points, by successive halving (Karnin et al. 2013) within so many runs.

    The first is the incumbent. It is never eliminated, and wins unless the last challenger is
    better by more than the standard error of the difference.
    """
    rounds = max(1, math.ceil(math.log2(len(points))))
    losses: dict[int, list[float]] = {i: [] for i in range(min(len(points), runs // (2 * rounds)))}

    def value(i: int) -> float:
        return float(estimate(np.array(losses[i]), statistic)) if losses[i] else math.inf

    while len(losses) > 1:
        results = replicate(evaluator, [points[i] for i in losses], runs // (rounds * len(losses)))
        for i, its_runs in zip(losses, results, strict=True):
            losses[i] += [run.loss for run in its_runs]
        challengers = sorted(set(losses) - {0}, key=value)
        if len(challengers) == 1:
            return points[
                challengers[0] if _outperforms(losses[challengers[0]], losses[0], statistic) else 0
            ]
        losses = {i: losses[i] for i in [0, *challengers[: math.ceil(len(losses) / 2) - 1 or 1]]}
    return points[0]


def confirm_best(evaluator: Evaluator, points: Sequence[Array], statistic: Statistic) -> list[Run]:
    """Spend the remaining runs on a race, then on independent replications of its winner.

    Only those are returned: they played no part in the selection, so they are unbiased.
    """
    budget = evaluator.remaining
    confirmations = min(math.ceil(_CONFIRMATION_FRACTION * budget), _MAX_CONFIRMATIONS)
    winner = race(evaluator, points, budget - confirmations, statistic)
    [runs] = replicate(evaluator, [winner], confirmations - 1)
    return [run for run in [*runs, evaluator.keep(winner)] if run.ok]


def best_of(runs: Sequence[Run], statistic: Statistic, name: str = "") -> Best:
    """Summarise a point's independent replications. The last stands for it in the files."""
    losses = np.array([run.loss for run in runs])
    scores = estimate(np.array([run.scores for run in runs]), statistic).tolist()
    lower, upper = (None if np.isnan(end) else float(end) for end in interval(losses, statistic))
    kind = statistic if isinstance(statistic, str) else f"{statistic:g} quantile"
    loss = float(estimate(losses, statistic))
    return Best(runs[-1].number, name, loss, scores, len(runs), kind, lower, upper)


def _level(statistic: Statistic) -> float:
    return 0.5 if isinstance(statistic, str) else statistic


def _outperforms(challenger: list[float], incumbent: list[float], statistic: Statistic) -> bool:
    if min(len(challenger), len(incumbent)) < 2:
        return len(challenger) > len(incumbent)
    samples = np.array(challenger), np.array(incumbent)
    difference = estimate(samples[1], statistic) - estimate(samples[0], statistic)
    return bool(difference > math.sqrt(sum(each.var(ddof=1) / each.size for each in samples)))
