"""From a surrogate to a place worth running: within the bounds, the constraints and the grid."""

from dataclasses import dataclass, replace

import numpy as np

from calibrant.methods.optimise._search.neighbourhood import Neighbourhood
from calibrant.methods.optimise._search.region import Region
from calibrant.methods.optimise._search.step import best_step
from calibrant.methods.optimise._search.surrogate import Surrogate
from calibrant.methods.optimise._search.walls import constraint_walls, failure_wall, restored
from calibrant.series import Array

_TO_BOUND = 0.9
_ROUNDINGS = 3
_NEAR_ZERO = 0.01
_TO_ZERO = 0.5


@dataclass(frozen=True)
class Proposal:
    """A step to `unit`, and its predicted gain. It is `blocked` if a curved constraint undid it."""

    unit: Array
    length: float
    gain: float
    blocked: bool = False


def propose(
    near: Neighbourhood, model: Surrogate, radius: float, failures: list[Array]
) -> Proposal:
    """The best step of at most this radius."""
    terrain, centre, free = near.terrain, near.centre, near.free
    cube, spans = terrain.cube, near.spans[free]

    def place(offset: Array) -> Array:
        unit = centre.unit.copy()
        unit[free] += offset * spans
        return np.clip(unit, cube.low, cube.high)

    def offset_of(unit: Array) -> Array:
        return (unit - centre.unit)[free] / spans

    def gain(unit: Array) -> float:
        return centre.loss - terrain.loss_of(model.residuals(offset_of(unit)))

    region = _region(near, radius, failures)
    offset = best_step(terrain, model, region, np.zeros(spans.size))
    # Whole numbers are rounded a few at a time, the coarsest first, and the rest make up for it.
    coarseness = (cube.grain(centre.point) * near.strength)[free]
    whole = [i for i in np.argsort(-coarseness, kind="stable") if cube.discrete[free][i]]
    for group in np.array_split(whole, min(len(whole), _ROUNDINGS)) if whole else ():
        offset[group] = offset_of(cube.rounded(place(offset)))[group]
        region.lower[group] = region.upper[group] = offset[group]
        around = replace(
            region,
            axes=region.axes / 2,
            lower=np.minimum(region.lower - offset, 0.0),
            upper=np.maximum(region.upper - offset, 0.0),
            room=region.room - region.normals @ offset,
        )
        offset = best_step(terrain, model, around, offset)
    unit = place(offset)
    promised = achievable = gain(unit)
    if terrain.problem.constraints and not terrain.allows(unit):
        allowed = restored(terrain, unit, near.scale * (free & ~cube.discrete))
        unit = centre.unit if allowed is None else allowed
        achievable = gain(unit)
    length = float(np.linalg.norm((unit - centre.unit) / near.scale))
    return Proposal(unit, length, achievable, blocked=achievable < 0.1 * promised and promised > 0)


def _leeway(near: Neighbourhood) -> tuple[Array, Array]:
    """How far each coordinate may move, down and up.

    On a bound, one parameter often hides the effect of others, so it is approached by degrees.
    So is zero, if the values are trusted: their signs are then likely to be right.
    """
    cube, here = near.terrain.cube, near.centre.unit
    room = np.maximum([here - cube.low, cube.high - here], 0.0)
    down, up = room * np.where((room < 1e-3 * near.scale) | cube.discrete, 1.0, _TO_BOUND)
    if near.relative:
        signed = (cube.low < 0) & (cube.high > 0) & ~cube.discrete
        signed &= np.abs(here) > _NEAR_ZERO * near.extent
        down = np.where(signed & (here > 0), np.minimum(down, _TO_ZERO * here), down)
        up = np.where(signed & (here < 0), np.minimum(up, -_TO_ZERO * here), up)
    return down, up


def _region(near: Neighbourhood, radius: float, failures: list[Array]) -> Region:
    here, free, spans = near.centre.unit, near.free, near.spans
    down, up = _leeway(near)
    normals, room = constraint_walls(near.terrain, here, free)
    if failures:
        lengths = radius * near.scale
        failed = (np.array(failures) - here) / lengths
        good = (np.array([here, *(site.unit for site in near.sites.values())]) - here) / lengths
        failed, good = (each[np.linalg.norm(each, axis=1) < 10] for each in (failed, good))
        if len(failed):
            normal, distance = failure_wall(failed, good)
            normals, room = np.vstack([normals, normal / lengths]), np.append(room, distance)
    return Region(
        (radius * near.scale / spans)[free],
        (-down / spans)[free],
        (up / spans)[free],
        (normals * spans)[:, free],
        0.999 * np.maximum(room, 0.0),
    )
