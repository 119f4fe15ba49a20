"""The least of a quadratic within a trust region and linear constraints."""

import math
from dataclasses import dataclass

import numpy as np

from calibrant.series import Array


@dataclass(frozen=True)
class Region:
    """The steps s with |s / axes| <= 1, `lower` <= s <= `upper` and `normals` @ s <= `room`."""

    axes: Array
    lower: Array
    upper: Array
    normals: Array
    room: Array

    def minimise(self, gradient: Array, hessian: Array) -> Array:
        """The step that minimises gradient @ s + s @ hessian @ s / 2."""
        step = np.zeros(gradient.size)
        moving = self.lower < self.upper
        if not self.room.size:
            # A parameter that presses on its bound would only spoil the scaling of the others.
            moving &= np.where(gradient > 0, self.lower < 0, (self.upper > 0) | (gradient == 0))
        axes = self.axes[moving]
        gradient, hessian = (
            gradient[moving] * axes,
            hessian[moving][:, moving] * np.outer(axes, axes),
        )
        size = np.abs(gradient).max(initial=0.0)
        if not (0 < size < math.inf and np.abs(hessian).max() < 1e60 * size):
            return step
        identity = np.eye(axes.size)
        normals = np.vstack([identity, -identity, self.normals[:, moving] * axes])
        room = np.concatenate([self.upper[moving] / axes, -self.lower[moving] / axes, self.room])
        near = room < np.linalg.norm(normals, axis=1)
        step[moving] = axes * _in_ball(gradient / size, hessian / size, normals[near], room[near])
        return step.clip(self.lower, self.upper)


def _in_ball(gradient: Array, hessian: Array, normals: Array, room: Array) -> Array:
    """Find the damping that puts the step on the unit ball; Moré and Sorensen (1983)."""
    values, vectors = np.linalg.eigh(hessian)
    gradient, normals = gradient @ vectors, normals @ vectors
    values += max(0.0, -values[0])
    least = 1e-15 * values[-1] + 1e-9
    damping = max(least, float((np.abs(gradient) - values).max()))
    for _ in range(30):
        step = -gradient / (values + damping)
        length = math.sqrt(step @ step)
        if length < 1.01:
            break
        damping += (length - 1) * length**2 / (step @ (step / (values + damping)))
    if (normals @ step > room).any():
        step = _against_walls(gradient, values, normals, room, damping, 1e3 * least)
    found: Array = vectors @ step / max(1.0, math.sqrt(step @ step))
    return found


def _against_walls(
    gradient: Array, values: Array, normals: Array, room: Array, damping: float, least: float
) -> Array:
    """As the walls shorten the step, less damping may do: bisect for it."""
    low, high = least, max(damping, least)
    step = least_distance(gradient, values + high, normals, room)
    middle = low
    while high > 1.2 * low and step @ step < 0.8:
        longer = least_distance(gradient, values + middle, normals, room)
        if longer @ longer <= 1.1:
            step, high = longer, middle
        else:
            low = middle
        middle = max(math.sqrt(low * high), high / 10)
    return step


def least_distance(gradient: Array, values: Array, normals: Array, room: Array) -> Array:
    """Minimise gradient @ s + values @ s**2 / 2 with normals @ s <= room; zero if no s fits.

    It is solved through its dual; Lawson and Hanson (1974), chapter 23.
    """
    from scipy.optimize import nnls

    free, root = -gradient / values, values**-0.5
    rows = normals * root
    lengths = np.linalg.norm(rows, axis=1) + 1e-100
    excess = (normals @ free - room) / lengths
    if (worst := excess.max()) <= 0:
        return free
    matrix = np.vstack([-rows.T / lengths, np.maximum(excess, -1e12 * worst) / worst])
    last = np.append(np.zeros(free.size), 1.0)
    try:
        miss = matrix @ nnls(matrix, last)[0] - last
    except (RuntimeError, ValueError):
        return np.zeros(free.size)
    if miss[-1] > -1e-14:  # the walls leave no room
        return np.zeros(free.size)
    step: Array = free - root * worst * miss[:-1] / miss[-1]
    return step
