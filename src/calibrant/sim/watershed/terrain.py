"""Elevations, the outlet, and the basin that drains to it."""

import dataclasses
import math
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy import ndimage

from calibrant.errors import StudyError, located
from calibrant.series import Array
from calibrant.sim.watershed.checks import as_array, positive
from calibrant.sim.watershed.drainage import MIN_SLOPE, Drainage, Mask, drain, padded
from calibrant.sim.watershed.rasters import Georeference, Raster, read_raster
from calibrant.sim.watershed.rasters.units import FOOT, cell_in_metres, find_units, vertical_unit

Cell: TypeAlias = tuple[int, int]
StrPath: TypeAlias = str | PathLike[str]

_MOORE = np.ones((3, 3), dtype=bool)
_MIN_ELEVATION, _MAX_ELEVATION = -9000.0, 30_000.0  # heuristic: beyond is a no-data mark
# Heuristic thresholds of warnings: a fraction of the cells, and a ratio of contributing areas.
_MAX_MISROUTED, _OFF_STREAM_RATIO = 0.1, 10


@dataclass(frozen=True, eq=False)
class Terrain:
    """A digital elevation model (DEM) whose edges are closed, so that all drains to one outlet.

    Args:
        elevation_m: Rows from north to south, with NaN for no data. A list is one row.
        cell_m: The side of a cell, or its (west to east, south to north) sizes.
        outlet: (row, column), from 0 at the top left. Default: the lowest cell on the edge, with
            any level stretch of edge that it is part of.
        outlet_slope: Default: that of the valley floor just above it.
    """

    elevation_m: Array = field(repr=False)
    cell_m: Any
    outlet: Cell | None = None
    outlet_slope: float | None = None
    _: KW_ONLY
    _frame: Georeference | None = field(default=None, repr=False)
    _notes: tuple[str, ...] = field(default=(), repr=False)
    _clipped: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        elevation = np.atleast_2d(as_array("elevation_m", self.elevation_m))
        if elevation.ndim > 2:
            raise StudyError(f"elevation_m has {elevation.ndim} dimensions. Give rows and columns.")
        elevation[np.isinf(elevation)] = np.nan
        if np.isnan(elevation).all():
            raise StudyError("no cell has an elevation. Check the grid, and its no-data value.")
        elevation.flags.writeable = False  # what is derived from it is kept
        sizes = self.cell_m if np.shape(self.cell_m) == (2,) else [self.cell_m] * 2
        object.__setattr__(self, "elevation_m", elevation)
        object.__setattr__(self, "cell_m", tuple(positive("cell_m", size) for size in sizes))
        if self.outlet is not None:
            object.__setattr__(self, "outlet", self._checked("the outlet", self.outlet))
        if self.outlet_slope is not None:
            positive("outlet_slope", self.outlet_slope)

    @property
    def area_m2(self) -> float:
        """The area that drains to the outlet."""
        return float(self._inside.sum() * math.prod(self.cell_m))

    def cell_at(self, x: float, y: float) -> Cell:
        """The (row, column) at these coordinates of the map."""
        frame, (rows, columns) = self._as_raster(self.elevation_m).frame, self.elevation_m.shape
        right, up = (x - frame.west) / frame.cell[0], (y - frame.south) / frame.cell[1]
        if not (0 <= right <= columns and 0 <= up <= rows):
            raise StudyError(
                f"x = {x:.10g}, y = {y:.10g} is off the map, whose x runs from {frame.west:.10g} "
                f"to {frame.west + columns * frame.cell[0]:.10g} and y from {frame.south:.10g} to "
                f"{frame.south + rows * frame.cell[1]:.10g}."
            )
        return max(rows - 1 - int(up), 0), min(int(right), columns - 1)

    def basin(self, outlet: Cell | None = None) -> "Terrain":
        """Delineate the catchment of `outlet`, and return it on a grid of the same shape.

        If no outlet has been chosen, it is the largest basin on the grid.
        """
        outlet = (self.outlet or self._largest()) if outlet is None else outlet
        whole = self if outlet is None else dataclasses.replace(self, outlet=outlet)
        if self._clipped and whole.outlet == self.outlet:
            return self
        # The part of a basin drains as it did, and does not inherit the slope of the old outlet.
        known, slope = (self, None) if self._clipped else (whole, self.outlet_slope)
        natural, notes = known._natural, self._notes
        if whole.outlet is not None:
            if slope is None and natural.unpadded(natural.direction)[whole.outlet] >= 0:
                slope = float(natural.unpadded(natural.slope)[whole.outlet])
            notes += known._off_stream_warning(whole.outlet)
        kept = np.where(known._upstream(whole._outlets), whole.elevation_m, np.nan)
        return dataclasses.replace(
            whole, elevation_m=kept, outlet_slope=slope, _notes=notes, _clipped=True
        )

    def _checked(self, name: str, cell: Any) -> Cell:
        """A (row, column) that has an elevation."""
        place, (rows, columns) = as_array(name, cell), self.elevation_m.shape
        whole = place.shape == (2,) and all(number.is_integer() for number in place.tolist())
        if not (whole and 0 <= place[0] < rows and 0 <= place[1] < columns):
            raise StudyError(
                f"{name} is at {cell}. Give a row from 0 to {rows - 1} and a column from 0 to "
                f"{columns - 1}, counted from the top left."
            )
        row, column = int(place[0]), int(place[1])
        if np.isnan(self.elevation_m[row, column]):
            raise StudyError(f"{name}, at row {row}, column {column}, is outside the basin.")
        return row, column

    def _as_raster(self, values: Array) -> Raster:
        return Raster(values, self._frame or Georeference(0.0, 0.0, self.cell_m))

    @cached_property
    def _inside(self) -> Mask:
        """The cells joined to the outlet; where that is to be found, the largest such piece."""
        pieces, _ = ndimage.label(~np.isnan(self.elevation_m), _MOORE)
        largest = np.bincount(pieces.ravel())[1:].argmax() + 1
        inside: Mask = pieces == (pieces[self.outlet] if self.outlet else largest)
        return inside

    @cached_property
    def _ground(self) -> Array:
        return np.where(self._inside, self.elevation_m, np.nan)

    @cached_property
    def _edge(self) -> Mask:
        """The rim. A hole in the data is no way out."""
        outside, _ = ndimage.label(np.pad(~self._inside, 1, constant_values=True))
        beside: Mask = ndimage.binary_dilation(outside == outside[0, 0], _MOORE)[1:-1, 1:-1]
        return beside & self._inside

    @cached_property
    def _lowest(self) -> Mask:
        """The lowest level stretch of the edge; of several, the longest."""
        lowest = self._edge & (self._ground == self._ground[self._edge].min())
        stretches, _ = ndimage.label(lowest, _MOORE)
        longest: Mask = stretches == np.bincount(stretches.ravel())[1:].argmax() + 1
        return longest

    @cached_property
    def _outlets(self) -> Mask:
        return self._lowest if self.outlet is None else self._only(self.outlet)

    @cached_property
    def _drainage(self) -> Drainage:
        return drain(self._ground, self.cell_m, self._outlets, self._outlets)

    @cached_property
    def _natural(self) -> Drainage:
        """The drainage with open edges, which shows the divides."""
        if self._clipped:  # its edge is a divide
            return self._drainage
        return drain(self._ground, self.cell_m, self._lowest, self._edge)

    @cached_property
    def _exit_slope(self) -> float:
        if self.outlet_slope is not None:
            return float(self.outlet_slope)
        drainage = self._drainage
        outlets = np.flatnonzero(padded(self._outlets))[:, None]
        rises = drainage.filled[outlets + drainage.offsets] - drainage.filled[outlets]
        rises /= drainage.widths
        for slopes in (rises[:, :4], rises):
            if (slopes > 0).any():
                return float(slopes[slopes > 0].min())
        return MIN_SLOPE

    @cached_property
    def _exit_width(self) -> float:
        """How far water travels across an outlet, toward its open side."""
        drainage, (rows, columns) = self._drainage, self.elevation_m.shape
        outlets = np.flatnonzero(padded(self._outlets))[:, None]
        is_open = np.isnan(drainage.filled[outlets + drainage.offsets[:4]])
        sideways = rows == 1 or (columns > 1 and is_open[:, :2].sum() > is_open[:, 2:].sum())
        return float(self.cell_m[0 if sideways else 1])

    @cached_property
    def _warnings(self) -> tuple[str, ...]:
        notes, cells = self._notes, int(self._inside.sum())
        if apart := int(np.count_nonzero(~np.isnan(self.elevation_m))) - cells:
            notes += (
                f"No-data cuts off {apart:,} of the cells from the outlet. They are left out.",
            )
        misrouted = cells - int(self._upstream(self._outlets).sum())
        if misrouted > _MAX_MISROUTED * cells:
            notes += (
                f"{misrouted:,} of the {cells:,} cells slope to other parts of the edge, and were "
                "led to the outlet all the same. Clip to one basin, with --clip or basin().",
            )
        return notes

    @cached_property
    def _kept(self) -> dict[Any, Any]:
        """What models have derived from this terrain, so that a calibration does it once."""
        return {}

    def _largest(self) -> Cell | None:
        """Where the largest basin leaves the grid, unless that is at the lowest of the edge."""
        stops = padded(self._lowest)
        counts = np.bincount(self._natural.ends(stops), padded(self._inside), stops.size)
        if counts[stops].sum() >= counts.max():
            return None
        row, column = np.argwhere(self._natural.unpadded(counts) == counts.max())[0]
        return int(row), int(column)

    def _only(self, cell: Cell) -> Mask:
        mask = np.zeros(self.elevation_m.shape, dtype=bool)
        mask[cell] = True
        return mask

    def _upstream(self, cells: Mask) -> Mask:
        stops = padded(cells)
        return self._natural.unpadded(stops[self._natural.ends(stops)])

    def _off_stream_warning(self, outlet: Cell) -> tuple[str, ...]:
        """A gauge's coordinates often fall one cell beside the stream that the elevations show."""
        natural = self._natural
        if (direction := natural.unpadded(natural.direction)[outlet]) < 0:
            return ()
        across = self.elevation_m.shape[1] + 2
        down, right = divmod(int(natural.offsets[direction]) + across + 1, across)
        below = outlet[0] + down - 1, outlet[1] + right - 1
        own, other = (int(self._upstream(self._only(cell)).sum()) for cell in (outlet, below))
        if other < _OFF_STREAM_RATIO * own:
            return ()
        return (
            f"The outlet drains {own:,} of the cells, but the next one down, at row {below[0]}, "
            f"column {below[1]}, drains {other:,}. Check that it lies on the stream.",
        )


def read_terrain(
    path: StrPath, *, units: str | None = None, outlet_slope: float | None = None
) -> Terrain:
    """Return the `Terrain` in a file.

    Args:
        path: An ESRI ASCII grid or a GeoTIFF.
        units: The map's: "metres", "degrees", or "feet". Default: from the projection, or else
            from the cell size. Elevations are in the file's own vertical unit if it has one;
            otherwise in feet on a map in feet, and in metres on any other.
        outlet_slope: As for `Terrain`.
    """
    raster = read_raster(Path(path))
    with located(Path(path).name):
        notes = []
        metres = vertical_unit(raster)
        heights = raster.values * (metres if metres and metres < FOOT else 1)
        implausible = (heights < _MIN_ELEVATION) | (heights > _MAX_ELEVATION)
        if implausible.any():
            notes.append(
                f"Elevations such as {raster.values[implausible][0]:g} were taken as no data."
            )
            raster.values[implausible] = np.nan
        if units is None:
            units, warning = find_units(raster)
            notes += [warning] if warning else []
        elevation = raster.values * (metres or (FOOT if units == "feet" else 1))
        cell = cell_in_metres(raster, units)
        return Terrain(elevation, cell, None, outlet_slope, _frame=raster.frame, _notes=(*notes,))
