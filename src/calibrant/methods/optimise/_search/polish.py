"""The last digits of the best point."""

from numpy.random import Generator

from calibrant.methods.optimise._search.descent import Descent
from calibrant.methods.optimise._search.evolution import Evolution, usual_population
from calibrant.methods.optimise._search.terrain import Site, Terrain, loss_at


def polish(terrain: Terrain, site: Site, width: int, *, relative: bool) -> tuple[Site, bool]:
    """Descend to the end. Also say whether the surrogate agrees that nothing is left to gain."""
    descent = Descent(terrain, site, 0.01, width, relative=relative, own_steps=False)
    descent.finish()
    return descent.best, descent.is_at_minimum()


def polish_corners(terrain: Terrain, rng: Generator, site: Site, width: int) -> Site:
    """Where kinks, jumps or failures have stopped a descent, CMA-ES may still get on."""
    dimension = site.unit.size
    evolution = Evolution(terrain, rng, site.unit, 0.01, max(usual_population(dimension), width))
    best, progress = site, 0
    while not evolution.ended and evolution.runs - progress < 100 * dimension + 4 * width:
        evolution.advance(1e-6)
        if evolution.lags(site.loss):
            break
        if evolution.best and evolution.best.loss < best.loss - 1e-6 * terrain.size(best.loss):
            best, progress = evolution.best, evolution.runs
    return min(best, evolution.best or best, key=loss_at)
