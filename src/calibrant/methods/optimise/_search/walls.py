"""What stands in a step's way: the constraints, and regions in which the model fails."""

import numpy as np

from calibrant.methods.optimise._search.cube import Mask
from calibrant.methods.optimise._search.region import least_distance
from calibrant.methods.optimise._search.terrain import Terrain
from calibrant.series import Array

_NUDGE = 1e-7


def margins(terrain: Terrain, unit: Array) -> Array:
    """By how much each inequality holds. One that has no value counts as broken."""
    found = terrain.problem.slacks(terrain.cube.point(unit))
    return np.nan_to_num(found, nan=-1.0, posinf=1e100, neginf=-1e100)


def constraint_walls(terrain: Terrain, unit: Array, free: Mask) -> tuple[Array, Array]:
    """The constraints to first order: a step s keeps to them if normals @ s <= room."""
    if not terrain.problem.constraints:
        return np.zeros((0, unit.size)), np.zeros(0)
    room = margins(terrain, unit)
    normals = np.zeros((room.size, unit.size))
    nudges = _NUDGE * terrain.cube.inward(unit)
    for i in np.flatnonzero(free):
        moved = unit.copy()
        moved[i] += nudges[i]
        normals[:, i] = (room - margins(terrain, moved)) / nudges[i]
    sloped = normals.any(axis=1)
    return normals[sloped], room[sloped]


def restored(terrain: Terrain, unit: Array, axes: Array, overshoot: float = 0.02) -> Array | None:
    """A place near `unit` that keeps to the constraints, by Newton's method; None if none is found.

    Each coordinate moves in proportion to its axis.
    """
    cube, identity = terrain.cube, np.diag(axes)
    for _ in range(8):
        if terrain.allows(unit):
            return unit
        normals, room = constraint_walls(terrain, unit, axes > 0)
        if not room.size:
            return None
        lengths = np.linalg.norm(normals * axes, axis=1)
        clearance = (overshoot * max(0.0, float((-room / lengths).max())) + 1e-13) * lengths
        move = least_distance(
            np.zeros(unit.size),
            np.ones(unit.size),
            np.vstack([normals * axes, identity, -identity]),
            np.concatenate([room - clearance, cube.high - unit, unit - cube.low]),
        )
        unit, overshoot = np.clip(unit + move * axes, cube.low, cube.high), 2 * overshoot
    return unit if terrain.allows(unit) else None


def failure_wall(failed: Array, succeeded: Array) -> tuple[Array, Array]:
    """The plane that best parts failed runs from good ones, if any does; Vapnik (1995).

    Both are offsets from a good run. A step to the plane halves the doubt about where it lies.
    """
    dimension = failed.shape[1]
    rows = np.block(
        [[-failed, np.ones((len(failed), 1))], [succeeded, -np.ones((len(succeeded), 1))]]
    )
    plane = least_distance(
        np.zeros(dimension + 1), np.append(np.ones(dimension), 1e-2), rows, -np.ones(len(rows))
    )
    if not (rows @ plane < 0).all():
        return np.zeros((0, dimension)), np.zeros(0)
    return plane[None, :-1], plane[-1:]
