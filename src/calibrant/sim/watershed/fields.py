"""A spatial field, such as roughness: one value, a value for each zone, or a grid."""

import functools
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from calibrant.errors import StudyError, listing
from calibrant.series import Array
from calibrant.sim.watershed.checks import as_array
from calibrant.sim.watershed.rasters import Georeference, Raster, read_raster
from calibrant.sim.watershed.terrain import StrPath, Terrain
from calibrant.tables import grids

_PLAIN_GRIDS = (".npy", ".npz")  # with no place on a map; a CSV may be a table of anything

Grid: TypeAlias = ArrayLike | StrPath
SpatialField: TypeAlias = Grid | Mapping[int, float]


def as_grid(name: str, given: Grid, terrain: Terrain) -> Array:
    """An array or a file, checked to cover the basin. Outside it, the values are NaN."""
    shape = terrain.elevation_m.shape
    if isinstance(given, str | PathLike) and Path(given).suffix.lower() in _PLAIN_GRIDS:
        name, given = f"{name}: {Path(given).name}", grids.read_grid(Path(given))[0]
    if isinstance(given, str | PathLike):
        raster, name = read_grid(given), f"{name}: {Path(given).name}"
        grid = raster.values
        if (
            grid.shape == shape
            and terrain._frame
            and _misaligned(raster.frame, terrain._frame, shape)
        ):
            raise StudyError(
                f"{name} lies elsewhere on the map. Resample it to the terrain's grid."
            )
    else:
        grid = as_array(name, given)
        grid = grid.reshape(shape) if 1 in shape and grid.shape == (max(shape),) else grid
    if grid.shape != shape:
        raise StudyError(
            f"{name} has the shape {grid.shape}, but the terrain has {shape[0]} rows of "
            f"{shape[1]}. Resample it to the terrain's grid."
        )
    if (gaps := terrain._inside & ~np.isfinite(grid)).any():
        row, column = np.argwhere(gaps)[0]
        raise StudyError(
            f"{name} has no value at row {row}, column {column}. Cover the whole basin."
        )
    return np.where(terrain._inside, grid, np.nan)


def read_grid(path: StrPath) -> Raster:
    """A file that every run names is parsed once, and again when it changes."""
    file = Path(path)
    status = file.stat() if file.is_file() else None
    return _read(file.absolute(), status and (status.st_mtime_ns, status.st_size, status.st_ino))


@functools.lru_cache(maxsize=6)
def _read(path: Path, _state: object) -> Raster:
    return read_raster(path)


def as_zones(name: str, given: Grid, terrain: Terrain) -> Array:
    """A grid of whole numbers."""
    zones = as_grid(name, given, terrain)
    if (broken := zones % 1 > 0).any():
        raise StudyError(f"{name} holds {zones[broken][0]:g}. Number the zones with whole numbers.")
    return zones


def as_field(
    name: str,
    given: SpatialField,
    terrain: Terrain,
    zones: Array | None,
    *,
    zero: bool,
    most: float,
) -> Array:
    """One number or a grid, up to `most`, and above 0 unless `zero` is allowed."""
    if isinstance(given, Mapping):
        if zones is None:
            raise StudyError(f"{name} is given by zone, but there are no zones. Give their grid.")
        values, by_zone = np.full(zones.shape, np.nan), as_array(name, list(given.items()))
        for zone, value in by_zone:
            values[zones == zone] = value
        if (lacking := np.isnan(values) & terrain._inside).any():
            missing = listing(int(zone) for zone in np.unique(zones[lacking]))
            raise StudyError(f"{name} has no value for zone {missing}. Give one for every zone.")
    elif isinstance(given, str | PathLike) or as_array(name, given).ndim:
        values = as_grid(name, given, terrain)
    else:
        values = as_array(name, given)
    used = values[terrain._inside] if values.ndim else values.reshape(1)
    if (bad := ~((used >= 0 if zero else used > 0) & (used <= most))).any():
        raise StudyError(
            f"{name} is {used[bad][0]:g}. Give a number {'from' if zero else 'above'} 0, "
            f"up to {most:g}."
        )
    return values


def _misaligned(one: Georeference, other: Georeference, shape: tuple[int, ...]) -> bool:
    """Whether a corner of one grid is more than half a cell from the other's."""
    shift = np.array([one.west - other.west, one.south - other.south])
    stretch = np.subtract(one.cell, other.cell) * shape[::-1]
    return bool((np.maximum(abs(shift), abs(shift + stretch)) > np.divide(other.cell, 2)).any())
