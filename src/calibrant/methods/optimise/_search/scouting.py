"""Follow a descent just far enough to learn whether it leads to the best fit."""

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._search.descent import Descent
from calibrant.methods.optimise._search.endings import Endings
from calibrant.methods.optimise._search.noise import is_noisy, measure_noise
from calibrant.methods.optimise._search.terrain import Terrain

ROUGHLY, SLOW = 1e-6, 1e-4
_CATCH_UP = 0.35
_SAME_PLACE, _ELSEWHERE = 0.02, 0.05
_REOPENED = 0.1


def scout(terrain: Terrain, rng: Generator, endings: Endings, descent: Descent) -> None:
    """If it ends in the lead, check that noise or rounding did not stop it early."""
    _follow(terrain, endings, descent)
    site, leader, before = descent.best, endings.leader, terrain.noise
    if terrain.is_exact(site) or (leader and site.loss >= leader.loss - endings.margin):
        return
    faint = ROUGHLY * terrain.size(site.loss)
    if leader is None or before.loss > faint / 100 or not descent.is_at_minimum():
        terrain.noise = measure_noise(terrain, site, descent.near.scale, rng)
        if terrain.noise.loss > max(faint, 3 * before.loss) and not is_noisy(terrain):
            descent.reopen(_REOPENED)
            _follow(terrain, endings, descent)


def _follow(terrain: Terrain, endings: Endings, descent: Descent) -> None:
    """Until it ends, crawls, joins the best ending, or gains too slowly ever to catch up."""
    windows = 4 if terrain.bare else 2
    while not descent.ended and not descent.crawls(windows, SLOW):
        descent.advance(ROUGHLY)
        site, leader, rival = descent.site, endings.leader, terrain.best
        assert rival is not None
        if leader and site.loss >= leader.loss:
            distance = np.abs(site.unit - leader.unit).max()
            if distance < _SAME_PLACE and site.loss < leader.loss + endings.margin:
                return
        # The best run may be that of a search still on its way, and a close race is left open.
        if site.loss - rival.loss < 0.1 * terrain.size(site.loss):
            rival = leader
        if (
            rival
            and descent.gain(windows) < _CATCH_UP * (site.loss - rival.loss)
            and np.abs(site.unit - rival.unit).max() > _ELSEWHERE
        ):
            return
