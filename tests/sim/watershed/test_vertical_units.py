import numpy as np
import pytest
import rasterio
from rasterio.crs import CRS

from calibrant.sim.watershed import read_terrain

HEIGHTS = np.arange(100.0, 116).reshape(4, 4)
FOOT = 0.3048


def geotiff(path, crs, unit=""):
    place = rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)
    with rasterio.open(path, "w", "GTiff", 4, 4, 1, crs, place, "float32") as file:
        file.write(HEIGHTS, 1)
        file.units = [unit]
    return path


def esri(path, projection):
    header = "ncols 4\nnrows 4\nxllcorner 500000\nyllcorner 4000000\ncellsize 10"
    np.savetxt(path, HEIGHTS, header=header, comments="")
    path.with_suffix(".prj").write_text(projection)
    return path


def sizes(path):
    terrain = read_terrain(path)
    return (terrain.area_m2 / 16) ** 0.5 / 10, np.nanmax(terrain.elevation_m) / 115


@pytest.mark.parametrize(
    ("code", "metres"),
    [("26915+6360", (1, FOOT)), ("2264+5703", (FOOT, 1)), ("2264+6360", (FOOT, FOOT))],
)
@pytest.mark.parametrize("form", ["GeoTIFF", "WKT1_ESRI", "WKT1_GDAL", "WKT2_2019"])
def test_the_vertical_unit_is_the_projections_own(tmp_path, code, metres, form):
    crs = CRS.from_user_input(f"EPSG:{code}")
    if form == "GeoTIFF":
        path = geotiff(tmp_path / "a.tif", crs)
    else:
        path = esri(tmp_path / "a.asc", crs.to_wkt(version=form))
    assert sizes(path) == pytest.approx(metres, rel=1e-5)


def test_a_band_or_an_arcinfo_projection_may_give_it(tmp_path):
    assert sizes(geotiff(tmp_path / "a.tif", "EPSG:26915", "ft")) == pytest.approx((1, FOOT))
    old = "Projection STATEPLANE\nZunits METERS\nUnits FEET\n"
    assert sizes(esri(tmp_path / "a.asc", old)) == pytest.approx((FOOT, 1))
