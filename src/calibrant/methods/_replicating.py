"""What a stochastic model gives at a point, as against what it gave once by luck."""

import math
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from calibrant.engine.evaluator import Evaluator
from calibrant.problem.findings import CONFIDENCE, Best
from calibrant.problem.run import Run
from calibrant.series import Array

Statistic: TypeAlias = Literal["mean", "median"] | float
"""How replications are summed up; a number is that quantile."""

_MOST_FRESH = 100


def estimate(samples: Array, statistic: Statistic) -> Array:
    """One value for each column of the replications."""
    if len(samples) == 1:
        return np.array(samples[0])
    if statistic == "mean":
        return np.array(samples.mean(axis=0))
    return np.array(np.quantile(samples, _level(statistic), axis=0))


def interval(samples: Array, statistic: Statistic) -> Array:
    """The lower and upper ends for each column's `estimate`; NaN from a single replication.

    Student's for a mean. For a quantile, the order statistics that bracket it by the normal
    approximation to the binomial, which assumes nothing of the noise.
    """
    from scipy.special import ndtri, stdtrit

    count = len(samples)
    if count < 2:
        return np.full((2, *samples.shape[1:]), np.nan)
    tails = np.array([1 - CONFIDENCE, 1 + CONFIDENCE]) / 2
    if statistic == "mean":
        error = samples.std(axis=0, ddof=1) / math.sqrt(count)
        return np.array(samples.mean(axis=0) + np.multiply.outer(stdtrit(count - 1, tails), error))
    level = _level(statistic)
    places = ndtri(tails) * math.sqrt(count * level * (1 - level))
    levels = np.clip(level + places / (count + 1), 0, 1)
    return np.array(np.quantile(samples, levels, axis=0, method="weibull"))


def replicate(evaluator: Evaluator, points: Sequence[Array], times: int) -> list[list[Run]]:
    """Run each point so many times, with fresh seeds, and return its successful runs."""
    runs = evaluator.map(point for point in points for _ in range(times))
    return [
        [run for run in runs[i * times : (i + 1) * times] if run.ok] for i in range(len(points))
    ]


def race(evaluator: Evaluator, points: Sequence[Array], runs: int, statistic: Statistic) -> Array:
    """The best of some points, by successive halving (Karnin et al. 2013) within so many runs.

    The first is the favourite: it stays in, and wins unless another is clearly better.
    """
    rounds = max(1, math.ceil(math.log2(len(points))))
    losses: dict[int, list[float]] = {i: [] for i in range(min(len(points), runs // (2 * rounds)))}

    def value(i: int) -> float:
        return float(estimate(np.array(losses[i]), statistic)) if losses[i] else math.inf

    while len(losses) > 1:
        results = replicate(evaluator, [points[i] for i in losses], runs // (rounds * len(losses)))
        for i, its_runs in zip(losses, results, strict=True):
            losses[i] += [run.loss for run in its_runs]
        rivals = sorted(set(losses) - {0}, key=value)
        if len(rivals) == 1:
            return points[
                rivals[0] if _clearly_lower(losses[rivals[0]], losses[0], statistic) else 0
            ]
        losses = {i: losses[i] for i in [0, *rivals[: math.ceil(len(losses) / 2) - 1 or 1]]}
    return points[0]


def confirm_best(evaluator: Evaluator, points: Sequence[Array], statistic: Statistic) -> list[Run]:
    """Spend the remaining runs: three fifths to pick a point, the rest on runs of it alone.

    Those played no part in the choice, so luck has not favoured them.
    """
    budget = evaluator.remaining
    fresh = min(math.ceil(0.4 * budget), _MOST_FRESH)
    winner = race(evaluator, points, budget - fresh, statistic)
    [runs] = replicate(evaluator, [winner], fresh - 1)
    return [run for run in [*runs, evaluator.keep(winner)] if run.ok]


def best_of(runs: Sequence[Run], statistic: Statistic, name: str = "") -> Best:
    """The account of a point's fresh runs. The last of them stands for it in the files."""
    losses = np.array([run.loss for run in runs])
    scores = estimate(np.array([run.scores for run in runs]), statistic).tolist()
    lower, upper = (None if np.isnan(end) else float(end) for end in interval(losses, statistic))
    kind = statistic if isinstance(statistic, str) else f"{statistic:g} quantile"
    loss = float(estimate(losses, statistic))
    return Best(runs[-1].number, name, loss, scores, len(runs), kind, lower, upper)


def _level(statistic: Statistic) -> float:
    return 0.5 if isinstance(statistic, str) else statistic


def _clearly_lower(rival: list[float], favourite: list[float], statistic: Statistic) -> bool:
    if min(len(rival), len(favourite)) < 2:
        return len(rival) > len(favourite)
    samples = np.array(rival), np.array(favourite)
    gap = estimate(samples[1], statistic) - estimate(samples[0], statistic)
    return bool(gap > math.sqrt(sum(each.var(ddof=1) / each.size for each in samples)))
