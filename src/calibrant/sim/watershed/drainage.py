"""D8 flow directions, after depression filling and the resolution of flats."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from calibrant.series import Array
from calibrant.sim.watershed.jit import jit

Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]

MIN_SLOPE = 1e-3
"""Heuristic: the slope of a flat, and of an outlet on level ground."""


@dataclass(frozen=True, eq=False)
class Drainage:
    """A grid with a border of no data, flattened, so that a neighbour is a fixed offset away."""

    shape: tuple[int, ...]
    """Without the border."""
    offsets: Indices
    """To the four neighbours at the sides, then to the four at the corners."""
    widths: Array
    """The distances to those neighbours, in metres."""
    filled: Array
    """The elevations, with each pit raised to where it spills."""
    direction: Indices
    """Which neighbour is steepest, or leads off a flat; -1 where water leaves the grid."""
    slope: Array
    """In that direction."""

    def ends(self, stops: Mask) -> Indices:
        """For each cell, the first of `stops` that its water reaches, or else where it leaves."""
        onward = np.where(stops | (self.direction < 0), 0, self.offsets[self.direction])
        return follow_to_end(np.arange(stops.size) + onward)

    def unpadded(self, values: NDArray[Any]) -> NDArray[Any]:
        """Flattened values as a grid again."""
        return values.reshape(self.shape[0] + 2, -1)[1:-1, 1:-1]


def follow_to_end(successor: Indices) -> Indices:
    """Where each chain ends: at a cell that is its own successor."""
    while not np.array_equal(further := successor[successor], successor):
        successor = further
    return successor


def padded(grid: NDArray[Any], border: float = 0) -> NDArray[Any]:
    """A grid in the form that `Drainage` has."""
    return np.pad(grid, 1, constant_values=border).ravel()


def drain(elevation: Array, cell: tuple[float, float], outlets: Mask, open_edge: Mask) -> Drainage:
    """Lead every cell to the `outlets`, or over the `open_edge` where the ground falls that way."""
    across, (dx, dy) = elevation.shape[1] + 2, cell
    offsets = np.array([1, -1, across, -across, across + 1, across - 1, 1 - across, -1 - across])
    widths = np.array([dx, dx, dy, dy, *[math.hypot(dx, dy)] * 4])
    filled, exits = padded(elevation, np.nan), padded(outlets | open_edge)
    cells = np.flatnonzero(~np.isnan(filled))
    rising, queue = cells[np.argsort(filled[cells], kind="stable")], np.empty_like(cells)
    _fill_depressions(
        filled, rising, offsets, exits | np.isnan(filled), np.zeros_like(exits), queue
    )

    direction, slope = np.full(filled.size, -1), np.zeros(filled.size)
    inland = cells[~padded(outlets)[cells]]
    _steepest_descent(filled, inland, offsets, widths, direction, slope)
    # A flat falls, over its whole length, by as much as the cell at which it spills.
    run = widths[direction]
    fall, settled = slope * run, (direction >= 0) | padded(outlets)
    starts = np.flatnonzero(settled)
    _resolve_flats(filled, starts, offsets, widths, settled, queue, direction, run, fall)
    starts = np.flatnonzero(exits & ~settled)
    settled[starts] = True
    _resolve_flats(filled, starts, offsets, widths, settled, queue, direction, run, fall)
    slope = np.where(slope > 0, slope, np.maximum(fall / run, MIN_SLOPE))
    return Drainage(elevation.shape, offsets, widths, filled, direction, slope)


@jit
def _fill_depressions(
    ground: Array, rising: Indices, offsets: Indices, reached: Mask, passed: Mask, stack: Indices
) -> None:
    """Priority-Flood from the cells reached; Barnes et al. (2014), without the heap."""
    for cell in rising:
        passed[cell] = True
        stack[0], height = cell, int(reached[cell])
        while height:
            height -= 1
            here = stack[height]
            ground[here] = ground[cell]
            for offset in offsets:
                if not reached[here + offset]:
                    reached[here + offset] = True
                    if passed[here + offset]:  # lower than the flood, so in a pit
                        stack[height] = here + offset
                        height += 1


@jit
def _steepest_descent(
    ground: Array, cells: Indices, offsets: Indices, widths: Array, direction: Indices, slope: Array
) -> None:
    for cell in cells:
        for side in range(8):
            descent = (ground[cell] - ground[cell + offsets[side]]) / widths[side]
            if descent > slope[cell]:
                direction[cell], slope[cell] = side, descent


@jit
def _resolve_flats(
    ground: Array,
    starts: Indices,
    offsets: Indices,
    widths: Array,
    settled: Mask,
    queue: Indices,
    direction: Indices,
    run: Array,
    fall: Array,
) -> None:
    """Point each level cell toward the nearest of `starts`, by breadth-first search."""
    head, tail = 0, starts.size
    for place in range(tail):
        queue[place] = starts[place]
    while head < tail:
        ring = tail
        for side in range(8):  # sides before corners, so that water crosses a terrace squarely
            for place in range(head, ring):
                cell = queue[place]
                behind = cell - offsets[side]
                if not settled[behind] and ground[behind] == ground[cell]:
                    settled[behind], direction[behind], queue[tail] = True, side, behind
                    run[behind], fall[behind] = run[cell] + widths[side], fall[cell]
                    tail += 1
        head = ring
