"""Multistart MAP search to initialise the chains, which from the prior would converge slowly."""

import math
from functools import partial

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._mcmc.map_search import Mode, expected_runs, find_mode, typical_drop
from calibrant.methods.infer._mcmc.mixture import Component, StudentMixture
from calibrant.methods.infer._mcmc.posterior import LogPosterior, States
from calibrant.series import Array

# Heuristics; benchmarks/posteriors.py measures them together.
_BUDGET_SHARE, _MAX_BUDGET_SHARE = 0.15, 0.5  # that the MAP searches should take, and may
_INITIAL_SEARCHES, _MAX_SEARCHES = 16, 24
_NEGLIGIBLE_LOG_MASS = 8.0  # a mode so far below the largest is dropped
_INITIAL_VARIANCE = 1 / 4  # of a search's first steps, relative to that of its starting points
_START_SHRINKAGE = 25  # divides that variance at the user's own start
_MAX_START_SCORE = 5  # the normal score of a start on a bound
_START_ATTEMPTS = 3


def find_modes(
    posterior: LogPosterior, chains: int, rng: Generator
) -> tuple[StudentMixture, States, bool]:
    """A mixture over the modes of non-negligible mass, and initial states spread over them.

    Last comes whether several searches reached such a mode, so that none is likely to be missed.
    """
    found = _multistart(posterior, rng)
    highest, modes = found[0].log_mass, list[Mode]()
    for mode in found:
        is_new = not any(mode.component.overlaps(other.component) for other in modes)
        if is_new and mode.log_mass >= highest - _NEGLIGIBLE_LOG_MASS:
            modes.append(mode)
    components = [
        Component(p.component.mean, p.component.covariance, math.exp(p.log_mass - highest))
        for p in modes
    ]
    assigned = [modes[chain % len(modes)] for chain in range(chains)]
    maxima = States.joined(each.top for each in assigned)
    around = np.concatenate(
        [StudentMixture([each.component]).draw(1, rng, heavy_tails=False) for each in assigned]
    )
    drawn = posterior.at(around)
    is_typical = drawn.log_posterior > maxima.log_posterior - typical_drop(around.shape[1])
    first = States.joined([maxima, drawn]).take(np.arange(chains) + chains * is_typical)
    return StudentMixture(components), first, _is_confirmed(found)


def _multistart(posterior: LogPosterior, rng: Generator) -> list[Mode]:
    """The modes by falling mass. Searches are added until the best is confirmed."""
    evaluator, found = posterior.evaluator, list[Mode]()
    budget = evaluator.remaining
    count = int(
        np.clip(_BUDGET_SHARE * budget // expected_runs(posterior.problem), 2, _INITIAL_SEARCHES)
    )
    allowance = _MAX_BUDGET_SHARE * budget
    while True:
        starts = _starts(posterior, count, rng, first=not found)
        found += evaluator.gather(
            partial(find_mode, posterior, start, covariance, allowance / count, own)
            for (start, covariance), own in zip(starts, rng.spawn(count), strict=True)
        )
        found.sort(key=lambda mode: -mode.log_mass)
        spent = budget - evaluator.remaining
        allowance, count = _MAX_BUDGET_SHARE * budget - spent, 2
        if (
            _is_confirmed(found)
            or allowance < count * spent / len(found)
            or len(found) >= _MAX_SEARCHES
        ):
            return found


def _is_confirmed(found: list[Mode]) -> bool:
    return found[1].log_mass >= found[0].log_mass - _NEGLIGIBLE_LOG_MASS


def _starts(
    posterior: LogPosterior, count: int, rng: Generator, *, first: bool
) -> list[tuple[States, Array]]:
    """For each search, the best of a few draws, and the covariance of its first steps."""
    problem = posterior.problem
    dimension, starts = problem.dimension, []
    earlier = problem.to_normal(problem.starts) if len(problem.starts) > dimension + 1 else None
    covariance = _INITIAL_VARIANCE * np.eye(dimension)
    if earlier is not None:
        covariance = _INITIAL_VARIANCE * np.atleast_2d(np.cov(earlier, rowvar=False))
        covariance += 1e-12 * np.eye(dimension)
    elif first and any(parameter.start is not None for parameter in problem.free):
        given = posterior.at(
            np.clip(problem.to_normal([problem.start]), -_MAX_START_SCORE, _MAX_START_SCORE),
            problem.start[None],
        )
        starts += (
            [(given, covariance / _START_SHRINKAGE)] if np.isfinite(given.log_posterior[0]) else []
        )
    tries = 0
    while len(starts) < count:
        group, tries = dimension + 3, tries + 1
        wanted = (count - len(starts)) * group
        if earlier is not None and tries <= _START_ATTEMPTS:
            rows = rng.integers(len(earlier), size=wanted)
            drawn = posterior.at(earlier[rows], problem.starts[rows])
        else:
            drawn = posterior.at(rng.standard_normal((wanted, dimension)))
        best = drawn.log_posterior.reshape(-1, group).argmax(axis=1) + np.arange(0, wanted, group)
        starts += [
            (drawn.take(row), covariance)
            for row in best[np.isfinite(drawn.log_posterior[best]), None]
        ]
        if tries >= _START_ATTEMPTS and starts:  # most of the range fails, or is refused
            starts += starts * count
    return starts[:count]
