"""How `auto` spends its runs: which search comes next."""

from functools import partial

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._search.cube import Mask
from calibrant.methods.optimise._search.descent import CAUTIOUS, Descent
from calibrant.methods.optimise._search.endings import Endings
from calibrant.methods.optimise._search.evolution import Evolution, usual_population
from calibrant.methods.optimise._search.noise import is_noisy, measure_noise
from calibrant.methods.optimise._search.polish import polish, polish_corners
from calibrant.methods.optimise._search.scouting import SLOW, scout
from calibrant.methods.optimise._search.starts import STYLES, Starts
from calibrant.methods.optimise._search.terrain import Site, Terrain

_BOLD, _HOP = 0.5, 0.3  # first radii
_MOST_SCREENED = 16
_MOST_NEIGHBOURS = 8
_SPARE = 3
_BASIN = 3e-3


class Campaign:
    """Local searches from many starts, in several lanes where there are workers for it.

    While the starts agree, all are independent. Once they differ, half of them redraw only a part
    of the best point, as in basin hopping (Wales and Doye 1997). If the best stays rare, CMA-ES
    gets a share of the runs. It never stops for want of progress if it is `endless`.
    """

    def __init__(self, terrain: Terrain, rng: Generator, endless: bool) -> None:
        self._terrain, self._rng, self._endless = terrain, rng, endless
        self._starts, self._endings = Starts(terrain, rng), Endings(terrain)
        self._dimension, self._width = terrain.problem.dimension, 1
        self._given: Site | None = None
        self._waiting: list[Site] = []
        self._drawn = self._evolutions = self._evolved = 0
        self._evolving, self._smooth = False, True
        # What is known of the best ending, and what is still owed to it.
        self._suspects = np.zeros(self._dimension, dtype=bool)
        self._neighbours: list[tuple[Site, Mask]] = []
        self._relative = self._polished = self._cornered = False

    def run(self) -> str:
        """Search until there is a reason to stop, and return it; empty if the model is noisy."""
        evaluator = self._terrain.evaluator
        self._begin()
        while not is_noisy(self._terrain):
            workers, lanes = evaluator.workers, self._lanes()
            if not (reason := self._verdict()):
                self._width = workers // lanes
                evaluator.gather([partial(self._lane, workers)] * lanes)
            elif self._polished and self._cornered:
                return reason
            else:
                self._width = workers
                self._refine()
        return ""

    def _lanes(self) -> int:
        """Each has the workers for a few trial steps and a set of slopes at once."""
        return max(1, self._terrain.evaluator.workers // (self._dimension + _SPARE))

    def _screened(self) -> int:
        return max(min(self._dimension // 2 + 1, _MOST_SCREENED), self._width)

    def _begin(self) -> None:
        terrain, problem = self._terrain, self._terrain.problem
        if any(parameter.start is not None for parameter in problem.free):
            [self._given] = terrain.run([problem.start])
        if self._given and self._given.ok:
            self._waiting = [self._given]
        else:
            self._width, self._drawn = terrain.evaluator.workers, 1
            self._waiting = self._starts.anywhere(self._screened())[: self._lanes()]
        if problem.stochastic:
            axes = np.ones(self._dimension)
            terrain.noise = measure_noise(terrain, self._waiting[0], axes, self._rng)

    def _verdict(self) -> str:
        leader = self._endings.leader
        if self._endless or leader is None:
            return ""
        if self._terrain.is_exact(leader):
            return "the model matches the observations exactly"
        return "" if self._neighbours else self._endings.verdict()

    def _lane(self, workers: int) -> None:
        terrain, endings = self._terrain, self._endings
        while terrain.evaluator.workers == workers and not (self._verdict() or is_noisy(terrain)):
            if self._waiting:
                start = self._waiting.pop(0)
                given = start is self._given
                self._descend(start, CAUTIOUS if given else _BOLD, relative=given)
            elif self._neighbours:
                start, held = self._neighbours.pop(0)
                self._descend(start, _HOP, independent=False, held=held)
            elif self._wants_refining():
                self._refine()
            elif self._wants_evolution():
                self._evolve()
            elif endings.leader and endings.misses and self._rng.random() < 0.5:
                hops = self._starts.beside(endings.leader, self._screened(), self._suspects)
                if hops:
                    self._descend(hops[0], _HOP, independent=False, relative=self._relative)
            else:
                style, self._drawn = STYLES[self._drawn % len(STYLES)], self._drawn + 1
                start = self._starts.anywhere(self._screened(), style)[0]
                self._descend(start, _BOLD, relative=style == "small")

    def _descend(
        self,
        start: Site,
        radius: float,
        *,
        independent: bool = True,
        relative: bool = False,
        held: Mask | None = None,
    ) -> None:
        terrain, cube = self._terrain, self._terrain.cube
        descent = Descent(terrain, start, radius, self._width, relative=relative, held=held)
        scout(terrain, self._rng, self._endings, descent)
        best, strength = descent.best, descent.near.strength
        if not self._endings.add(best, independent=independent):
            return
        self._relative, self._polished, self._cornered = relative, False, False
        # A poor minimum often has a parameter that has been switched off.
        on_bound = np.minimum(best.unit - cube.low, cube.high - best.unit) < 0.01
        self._suspects = on_bound | (strength < 0.01 * np.median(strength))
        if cube.discrete.any():
            sites = self._starts.next_to(best)
            changes = [cube.discrete & (site.point != best.point) for site in sites]
            self._neighbours = [
                (site, changed)
                for rank, (site, changed) in enumerate(zip(sites, changes, strict=True))
                if rank < _MOST_NEIGHBOURS * (3 if cube.choice[changed].any() else 1)
            ]

    def _wants_refining(self) -> bool:
        """Not at once, as the last digits of a poor minimum are wasted."""
        since = self._endings.since
        if not self._polished:
            return since >= (1 if self._terrain.bare else 3)
        return not self._cornered and since >= 12

    def _refine(self) -> None:
        terrain, leader = self._terrain, self._endings.leader
        assert leader is not None
        polished, self._polished, self._cornered = self._polished, True, True
        if polished:
            site = polish_corners(terrain, self._rng, leader, self._width)
        else:
            site, self._smooth = polish(terrain, leader, self._width, relative=self._relative)
            self._cornered &= self._smooth
        self._endings.refine(leader, site)

    def _wants_evolution(self) -> bool:
        endings, terrain = self._endings, self._terrain
        enough, share = (2, 0.5) if terrain.bare else (12, 0.2)
        rugged = endings.misses >= enough and endings.hits < 3
        return rugged and not self._evolving and self._evolved <= share * terrain.runs

    def _evolve(self) -> None:
        """With a population that doubles each time; Auger and Hansen (2005)."""
        terrain, leader = self._terrain, self._endings.leader
        assert leader is not None
        population = max(usual_population(self._dimension) << min(self._evolutions, 5), self._width)
        self._evolving, self._evolutions = True, self._evolutions + 1
        mean = (leader.unit + terrain.cube.corner + self._rng.random(self._dimension)) / 2
        evolution = Evolution(terrain, self._rng, mean, 0.2, population)
        while not evolution.ended and not evolution.lags(leader.loss):
            evolution.advance(SLOW)
            # On a smooth surface a descent is the quicker way down the last basin.
            if self._smooth and evolution.spread < _BASIN:
                break
            if not terrain.bare and evolution.spread < 10 * _BASIN:
                break
        self._evolving, self._evolved = False, self._evolved + evolution.runs
        if evolution.best:
            self._descend(evolution.best, CAUTIOUS)
