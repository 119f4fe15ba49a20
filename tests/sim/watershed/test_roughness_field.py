"""Roughness as a field that a study fits."""

import numpy as np
import pytest

import calibrant as cb
from calibrant.sim.watershed import Rain, Terrain, Watershed

pytestmark = pytest.mark.xdist_group("watershed")

SLOPE, RAIN = Terrain([4.0, 3.0, 2.0, 1.0], cell_m=50), Rain([0, 30], [36, 0])
TRUTH = np.array([[0.2, 0.2, 0.03, 0.03]])


def flow(manning):
    return Watershed(SLOPE, manning).simulate(RAIN, hours=1).m3_per_s


def test_a_study_recovers_the_roughness_of_each_zone():
    field = cb.Parameter(0.01, 0.5, scale="log", zones=[[1, 1, 2, 2]])
    result = cb.calibrate(flow, {"manning": field}, flow(TRUTH), method="least-squares", seed=1)
    assert result.best["manning"] == pytest.approx(TRUTH, rel=0.02)


def test_the_roughness_may_be_an_array_file(tmp_path):
    np.save(tmp_path / "n.npy", TRUTH)
    assert np.array_equal(flow(tmp_path / "n.npy"), flow(TRUTH))
