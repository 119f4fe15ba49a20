"""How `auto` spends its runs: which search comes next, and when each is given up."""

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._search.cube import Mask
from calibrant.methods.optimise._search.descent import RADIUS, Descent
from calibrant.methods.optimise._search.endings import Endings
from calibrant.methods.optimise._search.evolution import Evolution, usual_population
from calibrant.methods.optimise._search.noise import is_noisy, measure_noise
from calibrant.methods.optimise._search.polish import polish, polish_corners
from calibrant.methods.optimise._search.starts import Starts
from calibrant.methods.optimise._search.terrain import Site, Terrain

_STYLES = ("even", "linear", "small")
_ROUGHLY = 1e-6
_SLOW = 1e-4
_WINDOWS = 2.0
_CATCH_UP = 0.2
_SCREEN = 0.5
_HOP_SCREEN = 0.5
_HOPS = 0.5
_HOP_RADIUS = 0.3
_MOST_SCREENED = 16
_MOST_NEIGHBOURS = 8


class Campaign:
    """Local searches from many starts, several at once where there are workers for it.

    While the starts agree, all are independent. Once they differ, every other one redraws part of
    the best point, as in basin hopping (Wales and Doye 1997), and if the best stays rare, CMA-ES
    gets a share of the runs.
    """

    def __init__(self, terrain: Terrain, rng: Generator, endless: bool) -> None:
        self._terrain, self._rng, self._endless = terrain, rng, endless
        self._starts, self.endings = Starts(terrain, rng), Endings(terrain)
        self._dimension = terrain.problem.dimension
        self._waiting: list[Site] = []
        self._neighbours: list[tuple[Site, Mask]] = []
        self._suspects = np.zeros(self._dimension)
        self._begun = self._drawn = self._evolutions = self._evolved = 0
        self._evolving = self._polished = self._cornered = self._measured = False
        self._width, self._smooth = 1, True

    def run(self) -> str:
        """Search until there is a reason to stop, and return it; empty if noise is the reason."""
        evaluator = self._terrain.evaluator
        self._begin()
        while not is_noisy(self._terrain):
            if reason := self._verdict():
                if self._is_finished():
                    return reason
                continue
            workers = evaluator.workers
            lanes = self._lanes(workers)
            self._width = workers // lanes
            evaluator.gather([lambda w=workers: self._lane(w)] * lanes)  # type: ignore[misc]
        return ""

    def _lanes(self, workers: int) -> int:
        """Enough workers to a search for a step and its slopes at once."""
        return max(
            1,
            workers // (self._dimension + 1),
            workers // _LANE if self._dimension < workers else 1,
        )

    def _begin(self) -> None:
        terrain = self._terrain
        problem, workers = terrain.problem, terrain.evaluator.workers
        if any(parameter.start is not None for parameter in problem.free):
            self._waiting = [site for site in terrain.run([problem.start]) if site.ok]
        self._given = self._waiting[0] if self._waiting else None
        if not self._waiting:
            count = max(self._screened(_SCREEN), workers)
            self._waiting = self._starts.anywhere(count)[: self._lanes(workers)]
            self._drawn += 1
        if problem.stochastic:
            terrain.noise = measure_noise(terrain, self._waiting[0], np.ones(0), self._rng)

    def _verdict(self) -> str:
        terrain = self._terrain
        if self._endless or self._neighbours or terrain.best is None or not self.endings.leader:
            return ""
        if terrain.is_exact(terrain.best):
            return "the model matches the observations exactly"
        return self.endings.verdict()

    def _is_finished(self) -> bool:
        """Do what is still owed to the best point; False if that calls for more searching."""
        if self._polished and self._cornered:
            return True
        self._refine()
        return False

    def _lane(self, workers: int) -> None:
        terrain, endings = self._terrain, self.endings
        while (
            terrain.evaluator.workers == workers and not self._verdict() and not is_noisy(terrain)
        ):
            self._begun += 1
            if self._waiting:
                start = self._waiting.pop(0)
                if start is self._given:
                    self._descend(start, independent=True, by_magnitude=True, radius=0.06)
                else:
                    self._descend(start, independent=True)
            elif self._neighbours:
                start, held = self._neighbours.pop(0)
                self._descend(start, held=held, radius=_HOP_RADIUS)
            elif endings.leader and self._wants_refining():
                self._refine()
            elif self._wants_evolution():
                self._evolve()
            elif endings.leader and endings.misses and self._rng.random() < _HOPS:
                count = max(self._screened(_HOP_SCREEN), self._width)
                for start in self._starts.beside(endings.leader, count, self._suspects)[:1]:
                    self._descend(start, radius=_HOP_RADIUS)
            else:
                style, self._drawn = _STYLES[self._drawn % len(_STYLES)], self._drawn + 1
                start = self._starts.anywhere(max(self._screened(_SCREEN), self._width), style)[0]
                self._descend(start, independent=True, by_magnitude=style == "small")

    def _screened(self, share: float) -> int:
        return min(int(share * self._dimension) + 1, _MOST_SCREENED)

    def _descend(
        self,
        start: Site,
        *,
        independent: bool = False,
        by_magnitude: bool = False,
        held: Mask | None = None,
        radius: float = RADIUS,
    ) -> None:
        terrain = self._terrain
        descent = Descent(terrain, start, radius=radius, width=self._width, held=held)
        if by_magnitude:
            descent.near.trust_magnitudes()
        self._follow(descent)
        leader = self.endings.leader
        leads = leader is None or descent.best.loss < leader.loss - self.endings.margin
        if (
            leads
            and (
                not self._measured
                or terrain.noise.loss > _ROUGHLY * terrain.size(descent.site.loss)
            )
            and not terrain.is_exact(descent.site)
        ):
            self._measured, before = True, terrain.noise
            terrain.noise = measure_noise(terrain, descent.site, descent.near.scale, self._rng)
            felt = terrain.noise.loss > max(
                _ROUGHLY * terrain.size(descent.site.loss), 3 * before.loss
            )
            if felt and not is_noisy(terrain):
                descent.reopen(radius / 4)
                self._follow(descent)
        if self.endings.add(descent.best, independent=independent):
            near, cube = descent.near, terrain.cube
            on_bound = np.minimum(near.centre.unit - cube.low, cube.high - near.centre.unit) < 0.01
            self._suspects = on_bound | (near.strength < 0.01 * np.median(near.strength))
            self._celebrate(descent.best)

    def _follow(self, descent: Descent) -> None:
        """Until it ends, slows to a crawl, or cannot be expected to beat the best."""
        terrain = self._terrain
        while not descent.ended and not (self._verdict() and descent.site is not terrain.best):
            descent.advance(_ROUGHLY)
            site, leader = descent.site, self.endings.leader
            windows = _WINDOWS * (2 if terrain.bare else 1)
            if descent.crawls(windows, _SLOW):
                return
            if (
                terrain.best
                and site.loss - terrain.best.loss > 0.1 * terrain.size(site.loss)
                and _EARLY
            ):
                leader = terrain.best  # which may be another lane's, still on its way
            if leader is None or site.loss < leader.loss:
                continue
            lag, distance = site.loss - leader.loss, np.abs(site.unit - leader.unit).max()
            if self.endings.leader and lag < self.endings.margin and distance < 0.02:
                return
            if descent.gain(windows) < _CATCH_UP * lag and distance > 0.05:
                return

    def _celebrate(self, site: Site) -> None:
        """A new best: it is yet to be polished, and its whole numbers and choices to be varied."""
        self._polished = self._cornered = False
        cube = self._terrain.cube
        if cube.discrete.any():
            sites = self._starts.next_to(site)
            changes = [(each, cube.discrete & (each.point != site.point)) for each in sites]
            self._neighbours = [
                (each, changed)
                for rank, (each, changed) in enumerate(changes)
                if rank < _MOST_NEIGHBOURS * (3 if cube.choice[changed].any() else 1)
            ]

    def _wants_refining(self) -> bool:
        endings = self.endings
        if not self._polished:
            return endings.since >= (1 if self._terrain.bare else 3)
        return not self._cornered and endings.since >= 12

    def _refine(self) -> None:
        terrain, leader = self._terrain, self.endings.leader
        assert leader is not None
        if self._polished:
            self._cornered = True
            site = polish_corners(terrain, self._rng, leader, self._width)
        else:
            self._polished = self._cornered = True
            site, smooth = polish(terrain, leader, self._width)
            self._cornered = self._smooth = smooth
        if self.endings.leader is leader:
            self.endings.refine(site)
        else:
            self.endings.improve(site)

    def _wants_evolution(self) -> bool:
        endings, terrain = self.endings, self._terrain
        enough, share = (2, 0.5) if terrain.bare else (12, 0.25)
        rugged = endings.misses >= enough and endings.hits < 3
        return rugged and not self._evolving and self._evolved <= share * terrain.runs - 0.0

    def _evolve(self) -> None:
        """With a population that doubles each time; Auger and Hansen (2005)."""
        terrain, leader = self._terrain, self.endings.leader
        assert leader is not None
        self._evolving, self._evolutions = True, self._evolutions + 1
        population = max(
            usual_population(self._dimension) << min(self._evolutions - 1, 5), self._width
        )
        mean = (leader.unit + terrain.cube.corner + self._rng.random(self._dimension)) / 2
        evolution = Evolution(terrain, self._rng, mean, 0.2, population)
        # On a smooth surface a descent is the quicker way down the last basin.
        least_spread = 3e-3 if self._smooth else 0.0
        while not evolution.ended and not evolution.lags(leader.loss):
            evolution.advance(_SLOW)
            if evolution.spread < least_spread:
                break
        self._evolving, self._evolved = False, self._evolved + evolution.runs
        if evolution.best:
            self._descend(evolution.best, independent=True, radius=0.02)


_LANE = 8
_EARLY = 1
