"""Find the posterior's peaks, as a chain from the prior would take long, and could stick."""

import math
from functools import partial

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._mcmc.map_search import Mode, climb, usual_cost, usual_drop
from calibrant.methods.infer._mcmc.mixture import Component, StudentMixture
from calibrant.methods.infer._mcmc.posterior import LogPosterior, States
from calibrant.series import Array

_SHARE, _MOST_SHARE = 0.15, 0.5  # of the budget: what the climbs should take, and may
_FIRST_CLIMBS, _MOST_CLIMBS = 16, 24
_NEGLIGIBLE = 8.0  # by which the logarithm of a peak's mass may fall short of the largest


def find_peaks(
    posterior: LogPosterior, chains: int, rng: Generator
) -> tuple[StudentMixture, States, bool]:
    """The outline of the peaks that matter, and a first state for each chain, spread over them.

    Last comes whether several climbs reached those peaks, so that none is likely to be missed.
    """
    found = _climbs(posterior, rng)
    highest, peaks = found[0].log_mass, list[Mode]()
    for peak in found:
        is_new = not any(peak.component.touches(other.component) for other in peaks)
        if is_new and peak.log_mass >= highest - _NEGLIGIBLE:
            peaks.append(peak)
    components = [
        Component(p.component.mean, p.component.covariance, math.exp(p.log_mass - highest))
        for p in peaks
    ]
    homes = [peaks[chain % len(peaks)] for chain in range(chains)]
    tops = States.joined(home.top for home in homes)
    around = np.concatenate(
        [StudentMixture([home.component]).draw(1, rng, wide=False) for home in homes]
    )
    drawn = posterior.at(around)
    is_fair = drawn.log_posterior > tops.log_posterior - usual_drop(around.shape[1])
    first = States.joined([tops, drawn]).take(np.arange(chains) + chains * is_fair)
    return StudentMixture(components), first, _is_sure(found)


def _climbs(posterior: LogPosterior, rng: Generator) -> list[Mode]:
    """The largest first. More are made while only one has got that high, if the budget allows."""
    evaluator, found = posterior.evaluator, list[Mode]()
    budget = evaluator.remaining
    count = int(np.clip(_SHARE * budget // usual_cost(posterior.problem), 2, _FIRST_CLIMBS))
    room = _MOST_SHARE * budget
    while True:
        starts = _starts(posterior, count, rng, first=not found)
        found += evaluator.gather(
            partial(climb, posterior, start, shape, room / count, own)
            for (start, shape), own in zip(starts, rng.spawn(count), strict=True)
        )
        found.sort(key=lambda peak: -peak.log_mass)
        spent = budget - evaluator.remaining
        room, count = _MOST_SHARE * budget - spent, 2
        if _is_sure(found) or room < count * spent / len(found) or len(found) >= _MOST_CLIMBS:
            return found


def _is_sure(found: list[Mode]) -> bool:
    return found[1].log_mass >= found[0].log_mass - _NEGLIGIBLE


def _starts(
    posterior: LogPosterior, count: int, rng: Generator, *, first: bool
) -> list[tuple[States, Array]]:
    """For each climb, the best of a few draws, and the covariance of its first steps."""
    problem = posterior.problem
    size, starts = problem.dimension, []
    earlier = problem.to_normal(problem.starts) if len(problem.starts) > size + 1 else None
    shape = np.eye(size) / 4
    if earlier is not None:
        shape = np.atleast_2d(np.cov(earlier, rowvar=False)) / 4 + 1e-12 * np.eye(size)
    elif first and any(parameter.start is not None for parameter in problem.free):
        given = posterior.at(
            np.clip(problem.to_normal([problem.start]), -5, 5), problem.start[None]
        )
        starts += [(given, shape / 25)] if np.isfinite(given.log_posterior[0]) else []
    tries = 0
    while len(starts) < count:
        group, tries = size + 3, tries + 1
        wanted = (count - len(starts)) * group
        if earlier is not None and tries <= 3:
            rows = rng.integers(len(earlier), size=wanted)
            drawn = posterior.at(earlier[rows], problem.starts[rows])
        else:
            drawn = posterior.at(rng.standard_normal((wanted, size)))
        best = drawn.log_posterior.reshape(-1, group).argmax(axis=1) + np.arange(0, wanted, group)
        starts += [
            (drawn.take(row), shape) for row in best[np.isfinite(drawn.log_posterior[best]), None]
        ]
        if tries >= 3 and starts:  # most of the range fails, or is refused
            starts += starts * count
    return starts[:count]
