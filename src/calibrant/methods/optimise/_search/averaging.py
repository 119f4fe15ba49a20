"""How `auto` spends its runs on a noisy model."""

import itertools

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._search.cloud import Cloud
from calibrant.methods.optimise._search.evolution import Evolution, usual_population
from calibrant.methods.optimise._search.starts import Starts
from calibrant.methods.optimise._search.terrain import Site, Terrain

_SCOUTED, _SETTLED = 1, 4  # a cloud's levels
_AGREEING, _MOST_STARTS = 3, 10


def search_noisy(terrain: Terrain, rng: Generator, endless: bool) -> str:
    """Search until the noise hides any further gain, and say so."""
    search = _by_ranks if terrain.bare or terrain.cube.choice.any() else _by_regression
    while True:
        reason = search(terrain, rng)
        if not endless:
            return reason


def settle(terrain: Terrain, cloud: Cloud, levels: int = _SETTLED) -> None:
    """Let a cloud come to rest, then make sure that many runs lie at its centre."""
    before = terrain.runs
    while cloud.level < levels:
        cloud.advance(terrain.evaluator.workers)
    cloud.repeat(terrain.runs - before)


def _by_regression(terrain: Terrain, rng: Generator) -> str:
    assert terrain.best is not None
    starts, clouds = Starts(terrain, rng), list[Cloud]()
    start: Site = terrain.best
    while True:
        clouds.append(cloud := Cloud(terrain, rng, start, 0.1))
        while cloud.level < _SCOUTED:
            cloud.advance(terrain.evaluator.workers)
        repeats = [site for site in cloud.repeat(4) if site.ok]
        cloud.loss = float(np.mean([site.loss for site in repeats])) if repeats else np.inf
        leader = min(clouds, key=lambda each: each.loss)
        margin = max(2 * terrain.noise.loss, 0.03 * terrain.size(leader.loss))
        hits = sum(each.loss <= leader.loss + margin for each in clouds)
        if hits >= _AGREEING or len(clouds) >= _MOST_STARTS:
            settle(terrain, leader)
            return f"the noise hides any further gain; {hits} of {len(clouds)} starts agreed"
        count = max(2 * terrain.problem.dimension, terrain.evaluator.workers)
        start = starts.anywhere(count)[0]


def _by_ranks(terrain: Terrain, rng: Generator) -> str:
    """A larger population averages more noise away; Auger and Hansen (2005)."""
    assert terrain.best is not None
    usual, mean = usual_population(terrain.problem.dimension), terrain.best.unit
    for doublings in itertools.count(1):
        before = terrain.best.loss
        evolution = Evolution(
            terrain, rng, mean, 0.2, max(usual << doublings, terrain.evaluator.workers)
        )
        while not evolution.ended:
            evolution.advance(1e-4)
        if doublings > 1 and terrain.best.loss > before - terrain.noise.loss:
            break
        mean = terrain.best.unit
    return "the noise hides any further gain"
