"""How many metres a cell measures, and how many one unit of elevation."""

import math
import re

import numpy as np

from calibrant.errors import StudyError
from calibrant.sim.watershed.rasters.raster import Raster

FOOT = 0.3048

_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669438  # WGS 84
# Heuristic: with no projection, a cell size below the first is in degrees, above the second metres.
_SURELY_DEGREES, _SURELY_METRES = 0.005, 0.25
_WEB_MERCATOR = re.compile("pseudo.mercator|web.mercator|mercator.auxiliary")
_VERTICAL = re.compile(r"vert(?:_cs|cs|crs|icalcrs)\[")  # WKT 1, ESRI's form of it, and WKT 2
_METRES_IN = {
    r"m|met(?:er|re)s?": 1.0,
    r"(?:us|international|intl?)?(?:survey)?(?:ft|foot|feet)(?:us)?": FOOT,
    r"dm|decimet(?:er|re)s?": 0.1,
    r"cm|centimet(?:er|re)s?": 0.01,
    r"mm|millimet(?:er|re)s?": 0.001,
}


def vertical_unit(raster: Raster) -> float | None:
    """The metres in one unit of elevation, if the band or the projection says."""
    text = raster.frame.projection.lower()
    vertical = "".join(_VERTICAL.split(text, maxsplit=1)[1:])
    if factor := re.search(r'unit\["[^"]*",\s*([\d.e+-]+)', vertical):
        return float(factor[1])
    for name in (raster.unit, *re.findall(r"^zunits\s+(\w+)", text, re.MULTILINE)):  # ArcInfo's
        for pattern, metres in _METRES_IN.items():
            if re.fullmatch(pattern, re.sub(r"[\W_]", "", name.lower())):
                return metres
    return None


def find_units(raster: Raster) -> tuple[str, str]:
    """The map's units, and a warning if the modeller should check them."""
    text, size = raster.frame.projection.lower(), max(raster.frame.cell)
    if text.startswith(("geogc", "geodcrs")) or re.search(
        r'geographic|^comp\w+\["[^"]*",\s*geog', text
    ):
        return "degrees", ""
    units = re.findall(r'unit\["([^"]*)|^units\s+(\w+)', _VERTICAL.split(text)[0], re.MULTILINE)
    if units and re.search("foot|feet|ft", "".join(units[-1])):
        doubt = "The projection is in feet, so the elevations were taken as feet too."
        return "feet", "" if vertical_unit(raster) else doubt
    if text or size > _SURELY_METRES or not _on_the_globe(raster):
        return "metres", ""
    # Cells of millimetres, or ground steeper than 45 degrees on average, are not what was meant.
    steps = np.abs(np.concatenate([np.diff(raster.values, axis=axis).ravel() for axis in (0, 1)]))
    steps = steps[np.isfinite(steps)]
    guess, other = "metres", "degrees"
    if size < _SURELY_DEGREES or (steps.size and steps.mean() > size):
        guess, other = other, guess
    return guess, (
        f"The file has no projection, and its cell size of {size:.4g} was taken as {guess}. "
        f"If that is wrong, set the units to {other}."
    )


def cell_in_metres(raster: Raster, units: str) -> tuple[float, float]:
    """From west to east and from south to north, at the grid's middle latitude."""
    dx, dy = raster.frame.cell
    middle = raster.frame.south + dy * len(raster.values) / 2
    if units == "degrees":
        if not _on_the_globe(raster):
            raise StudyError("its coordinates are too large for degrees. Set the units to metres.")
        latitude = math.radians(middle)
        squash = 1 - _ECCENTRICITY_SQUARED * math.sin(latitude) ** 2
        return (
            math.radians(dx) * _RADIUS * math.cos(latitude) / math.sqrt(squash),
            math.radians(dy) * _RADIUS * (1 - _ECCENTRICITY_SQUARED) / squash**1.5,
        )
    if units not in ("metres", "meters", "feet"):
        raise StudyError(f'the units are "{units}". Give metres, feet or degrees.')
    scale = FOOT if units == "feet" else 1.0
    if _WEB_MERCATOR.search(raster.frame.projection.lower()):
        scale /= math.cosh(middle / _RADIUS)  # its metres are true only at the equator
    return dx * scale, dy * scale


def _on_the_globe(raster: Raster) -> bool:
    frame, (rows, columns) = raster.frame, raster.values.shape
    east, north = frame.west + columns * frame.cell[0], frame.south + rows * frame.cell[1]
    return frame.west >= -181 and east <= 361 and frame.south >= -90.5 and north <= 90.5
