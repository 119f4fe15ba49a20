"""Find the posterior's peaks, as a chain from the prior would take long, and could stick."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._chains.outline import Bell, Outline, distinct
from calibrant.methods.infer._chains.posterior import Posterior, States
from calibrant.problem.series import Array

_SHARE, _MOST_SHARE = 0.25, 0.5  # of the budget: what the climbs should take, and may
_MOST_CLIMBS = 12
_NEGLIGIBLE = 8.0  # by which the logarithm of a peak's mass may fall short of the largest
_MOST_FOR_QUADRATIC = 30  # parameters


class Peak(NamedTuple):
    """Where a climb ended: its shape, the logarithm of its mass, and the states near its top."""

    bell: Bell
    log_mass: float
    top: States


def find_peaks(posterior: Posterior, chains: int, rng: Generator) -> tuple[Outline, States]:
    """The outline of the peaks that matter, and a first state for each chain, spread over them."""
    size, budget = posterior.problem.dimension, posterior.evaluator.remaining
    count = int(np.clip(_SHARE * budget // (12 * size * (size + 4)), 1, _MOST_CLIMBS))
    climbs = [
        partial(_climb, posterior, start, shape, _MOST_SHARE * budget / count, own)
        for (start, shape), own in zip(
            _starts(posterior, count, rng), rng.spawn(count), strict=True
        )
    ]
    found = sorted(posterior.evaluator.gather(climbs), key=lambda peak: -peak.log_mass)
    peaks: list[Peak] = []
    for peak in found:
        is_new = not any(peak.bell.touches(other.bell) for other in peaks)
        if is_new and peak.log_mass >= found[0].log_mass - _NEGLIGIBLE:
            peaks.append(peak)
    shares = [math.exp(peak.log_mass - found[0].log_mass) for peak in peaks]
    bells = [Bell(p.bell.mean, p.bell.covariance, s) for p, s in zip(peaks, shares, strict=True)]
    tops = [peaks[chain % len(peaks)].top for chain in range(chains)]
    first = States.joined(top.take(rng.integers(len(top.runs), size=1)) for top in tops)
    return Outline(distinct(bells)), first


def _starts(posterior: Posterior, count: int, rng: Generator) -> list[tuple[States, Array]]:
    """For each climb, the best of a few draws, and the covariance of its first steps."""
    problem = posterior.problem
    size, starts = problem.dimension, []
    earlier = problem.to_normal(problem.starts) if len(problem.starts) > size + 1 else None
    shape = np.eye(size) / 4
    if earlier is not None:
        shape = np.atleast_2d(np.cov(earlier, rowvar=False)) / 4 + 1e-12 * np.eye(size)
    elif any(parameter.start is not None for parameter in problem.free):
        given = posterior.at(
            np.clip(problem.to_normal([problem.start]), -5, 5), problem.start[None]
        )
        starts += [(given, shape / 25)] if np.isfinite(given.heights[0]) else []
    tries = 0
    while len(starts) < count:
        group, tries = size + 3, tries + 1
        wanted = (count - len(starts)) * group
        if earlier is not None and tries <= 3:
            rows = rng.integers(len(earlier), size=wanted)
            drawn = posterior.at(earlier[rows], problem.starts[rows])
        else:
            drawn = posterior.at(rng.standard_normal((wanted, size)))
        best = drawn.heights.reshape(-1, group).argmax(axis=1) + np.arange(0, wanted, group)
        starts += [(drawn.take(row), shape) for row in best[np.isfinite(drawn.heights[best]), None]]
        if tries >= 3 and starts:  # most of the range fails, or is refused
            starts += starts * count
    return starts[:count]


def _climb(posterior: Posterior, start: States, shape: Array, runs: float, rng: Generator) -> Peak:
    """CMA-ES, until it rises no faster than a chain at the top would wander."""
    from cmaes import CMA

    size, seen, leaders = len(shape), [start], [float(start.heights[0])]
    width, population = math.sqrt(np.trace(shape) / size), max(6, 4 + int(3 * math.log(size)))
    strategy = CMA(
        start.places[0], width, None, 1, int(rng.integers(2**31)), population, shape / width**2
    )
    patience, wander = 3 + size, max(1.0, math.sqrt(size / 2))
    while len(seen) * population <= runs and not (len(seen) > 1 and strategy.should_stop()):
        seen.append(posterior.at(np.array([strategy.ask() for _ in range(population)])))
        places, _, heights, _ = seen[-1]
        ranks = np.argsort(np.argsort(-heights, kind="stable"))
        with np.errstate(all="ignore"):
            strategy.tell(list(zip(places, ranks.astype(float).tolist(), strict=True)))
        leaders.append(max(leaders[-1], float(heights.max())))
        is_near = posterior.problem.stochastic or np.sort(heights)[-3] > leaders[-1] - 2 * wander
        if len(leaders) > patience and leaders[-1] - leaders[-1 - patience] < wander and is_near:
            break
    return _peak(States.joined(seen), shape)


def _peak(seen: States, shape: Array) -> Peak:
    size, highest = len(shape), float(seen.heights.max())
    seen = seen.take(np.argsort(-seen.heights, kind="stable"))
    drops = highest - seen.heights
    within = int((drops < size + 4 * math.sqrt(size)).sum())
    near = seen.take(slice(min(max(within, 2 * size + 2), int(np.isfinite(drops).sum()))))
    covariance = shape
    if len(near.runs) > size + 1:
        covariance = np.atleast_2d(np.cov(near.places, rowvar=False))
    bell = Bell(near.places[: max(1, within // 4)].mean(axis=0), covariance)
    if size <= _MOST_FOR_QUADRATIC and within > (size + 1) * (size + 2):
        bell = _laplace(bell, near)
    top = seen.take(drops <= size / 2 + math.sqrt(size))
    return Peak(bell, highest + bell.log_volume, top)


def _laplace(rough: Bell, near: States) -> Bell:
    """The bell of a quadratic through the heights, at most three times as wide as the rough one."""
    size = rough.mean.size
    x = np.linalg.solve(rough.root, (near.places - rough.mean).T).T
    i, j = np.triu_indices(size)
    terms = np.column_stack([x[:, i] * x[:, j], x, np.ones(len(x))])
    fitted = np.linalg.lstsq(terms, near.heights - near.heights.max())[0]
    curvature = np.zeros((size, size))
    curvature[i, j] = -fitted[: i.size]
    bends, directions = np.linalg.eigh(curvature + curvature.T)
    inner = (directions / np.maximum(bends, 1 / 9)) @ directions.T
    return Bell(rough.mean, rough.root @ inner @ rough.root)
