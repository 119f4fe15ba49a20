"""A grid of numbers, and where it lies."""

from dataclasses import dataclass

from calibrant.series import Array


@dataclass(frozen=True)
class Georeference:
    """A grid's place on the map, in the map's own units."""

    west: float
    south: float
    cell: tuple[float, float]
    """From west to east, and from south to north."""
    projection: str = ""
    """As well-known text, where the file has one."""


@dataclass(frozen=True, eq=False)
class Raster:
    """Rows from north to south, with NaN for no data."""

    values: Array
    frame: Georeference
    unit: str = ""
    """Of the values, where the file gives one apart from its projection."""
