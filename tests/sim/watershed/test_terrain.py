import numpy as np
import pytest

from calibrant import StudyError
from calibrant.sim.watershed import Rain, Soil, Terrain, Watershed, read_terrain

pytestmark = pytest.mark.xdist_group("watershed")

N = np.nan
STEADY = Rain([0], [36])


def settles(terrain, **options):
    """Whether all of the basin's rain reaches the outlet in the end."""
    flow = Watershed(terrain, **options).simulate(STEADY, 50, every_minutes=600).m3_per_s[-1]
    return flow == pytest.approx(terrain.area_m2 * 1e-5, rel=1e-4)


@pytest.mark.parametrize("neighbours", [1, 4, 8])
@pytest.mark.parametrize(
    "ground",
    [
        pytest.param([[5]], id="one cell"),
        pytest.param([3, 1, 2, 2, 0], id="a row with a pit"),
        pytest.param([[0], [2], [1], [1]], id="a column"),
        pytest.param(np.full((5, 6), 7), id="level"),
        pytest.param([[9, 9, 9, 9], [9, -5, 3, 9], [9, 3, -8, 9], [9, 9, 4, 9]], id="nested pits"),
        pytest.param([[3, N, N], [N, 2, N], [N, N, 1]], id="joined at the corners"),
        pytest.param(np.random.default_rng(0).integers(0, 3, (20, 20)), id="terraces"),
    ],
)
def test_every_cell_drains(ground, neighbours):
    terrain = Terrain(ground, 10)
    assert terrain.area_m2 == 100 * np.isfinite(ground).sum()
    assert settles(terrain, neighbours=neighbours)


def test_the_outlet_is_on_the_rim_and_not_beside_a_hole():
    ground = np.add.outer([9, 8, 7, 6, 5], [2, 1, 0, 1, 2.0])
    ground[1, 2], ground[2, 2] = -50, N
    assert Watershed(Terrain(ground, 10)).simulate(STEADY).to_dict()["outlet"] == [4, 2]


def test_an_island_is_left_out_and_said_to_be():
    runoff = Watershed(Terrain([0, N, 3, 2, 1], 10)).simulate(STEADY, 1)
    assert runoff.rain_m3 == pytest.approx(300 * 0.036)
    assert "1 of the cells" in runoff.warnings[0]


def test_a_ridge_parts_two_basins():
    ridge = Terrain([0, 4, 5, 4.5, 3, 2, 1], 10)
    assert "4 of the 7 cells slope to other parts" in Watershed(ridge).simulate(STEADY).warnings[0]
    assert settles(ridge)
    for basin, cells in ((ridge.basin(), [3, 4, 5, 6]), (ridge.basin((0, 4)), [3, 4])):
        assert np.flatnonzero(np.isfinite(basin.elevation_m)).tolist() == cells
        assert not Watershed(basin).simulate(STEADY).warnings
    assert ridge.basin((0, 5)).basin((0, 4)).outlet_slope == pytest.approx(0.1)


def test_an_outlet_beside_the_stream_is_queried():
    ground = np.add.outer(-0.1 * np.arange(12), [1, 0, 1])
    runoff = Watershed(Terrain(ground, 10).basin((9, 0))).simulate(STEADY)
    assert "row 9, column 1, drains 30" in runoff.warnings[0]


@pytest.mark.parametrize(
    ("name", "km2"),
    [
        ("hugo_site.asc", 0.2152),
        ("west_bijou_gully.asc", 0.009792),
        ("pre_runout_DEM.asc", (80 * 122 - 122) * 1e-4),
        ("treynor/treynor_dem.asc", 29 * 44 * 9e-4),
        # On a sphere, 3 arc-seconds are 92.66 m, times the cosine of the latitude going east.
        ("srtm_degrees.asc", 144 * 144 * 0.09266**2 * np.cos(np.radians(40.15))),
        ("cat-209_rawDEM.tif", 63 * 69 * 0.09266**2 * np.cos(np.radians(46.98))),
    ],
)
def test_real_terrain_runs(shared, name, km2):
    terrain = read_terrain(shared / "data/dem" / name)
    assert terrain.area_m2 == pytest.approx(km2 * 1e6, rel=0.005)
    runoff = Watershed(terrain, soil=Soil(1)).simulate(Rain([0, 30], [40, 0]), 2)
    total = runoff.outflow_m3 + runoff.infiltrated_m3 + runoff.stored_m3
    assert total == pytest.approx(0.02 * terrain.area_m2, rel=1e-9)
    assert np.trapezoid(runoff.m3_per_s, dx=60) == pytest.approx(runoff.outflow_m3, rel=0.01)


def test_basins_have_the_areas_that_topoflow_lists(shared):
    folder = shared / "data/dem/treynor"
    terrain = read_terrain(folder / "treynor_dem.asc")
    for column, row, km2, _ in np.loadtxt(folder / "June_20_67_outlets.txt", skiprows=6):
        assert terrain.basin((row, column)).area_m2 == pytest.approx(km2 * 1e6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"manning": 0}, "manning is 0"),
        ({"manning": N}, "manning is nan"),
        ({"manning": [0.1, 0.2]}, r"shape \(2,\)"),
        ({"manning": [0.1, N, 0.2]}, "no value at row 0, column 1"),
        ({"manning": {1: 0.1}}, "there are no zones"),
        ({"manning": {1: 0.1}, "zones": [1, 2, 7]}, "no value for zone 2, 7"),
        ({"zones": [1, 1.5, 2]}, "whole numbers"),
        ({"manning": 0.1, "coefficient": 360}, "Leave one out"),
        ({"soil": Soil(5, deficit=30)}, "deficit is 30"),
        ({"neighbours": 6}, "Give 1, 4 or 8"),
    ],
)
def test_a_mistake_in_the_model_is_named(options, message):
    with pytest.raises(StudyError, match=message):
        Watershed(Terrain([3, 2, 1], 10), **options)
