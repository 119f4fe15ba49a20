"""GeoTIFF, through rasterio."""

import warnings
from pathlib import Path

import numpy as np

from calibrant.errors import StudyError
from calibrant.extras import require
from calibrant.sim.watershed.rasters.raster import Georeference, Raster

STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read(path: Path) -> Raster:
    """The first band, scaled as the file says, with north at the top."""
    require("rasterio", "sim", "GeoTIFF")
    import rasterio

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(path.resolve(), driver="GTiff") as file,
        ):
            if file.count >= 3 and file.dtypes[0] == "uint8":
                raise StudyError("this is a colour picture. Give a grid with one band of numbers.")
            band = file.read(1, masked=True).astype(float).filled(np.nan)
            values = band * file.scales[0] + file.offsets[0]
            unit = file.units[0] or ""
            place, projection = file.transform, file.crs.to_wkt() if file.crs else ""
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError) as error:
        cause = str(error.__cause__ or error).rstrip(".")
        raise StudyError(f"the GeoTIFF cannot be read: {cause}. Save it again.") from None
    if place.is_identity:
        raise StudyError("this TIFF does not give its cell size. Save it as a GeoTIFF.")
    if place.b or place.d:
        raise StudyError("the grid is rotated. Resample it with north at the top (gdalwarp does).")
    rows, columns = values.shape
    west, south = place.c + min(0, place.a * columns), place.f + min(0, place.e * rows)
    upright = values[:: -1 if place.e > 0 else 1, :: -1 if place.a < 0 else 1]
    return Raster(
        upright, Georeference(west, south, (abs(place.a), abs(place.e)), projection), unit
    )


def write(raster: Raster, path: Path) -> None:
    """Save in single precision."""
    require("rasterio", "sim", "GeoTIFF")
    import rasterio

    frame, (rows, columns) = raster.frame, raster.values.shape
    dx, dy = frame.cell
    with rasterio.open(
        path.resolve(),
        "w",
        driver="GTiff",
        height=rows,
        width=columns,
        count=1,
        dtype="float32",
        nodata=np.nan,
        crs=frame.projection if "[" in frame.projection else None,  # ArcInfo's old form is not WKT
        transform=rasterio.Affine(dx, 0, frame.west, 0, -dy, frame.south + rows * dy),
    ) as file:
        file.write(raster.values.astype("float32"), 1)
