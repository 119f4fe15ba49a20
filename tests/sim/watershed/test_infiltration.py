import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from calibrant.sim.devs import simulate
from calibrant.sim.watershed import (
    Adaptive,
    FixedStep,
    GreenAmpt,
    Quantized,
    Rain,
    Soil,
    Terrain,
    Watershed,
)

pytestmark = pytest.mark.xdist_group("watershed")

SILT, M = (5, 190, 0.21), 39.9
# So steep and smooth that no water stays to infiltrate later. 1 m3 is 1 mm.
PLOT = Terrain([[0.0]], 1000**0.5, outlet_slope=1)


def infiltrated(rain, hours, steps=None, solver=None):
    model = Watershed(PLOT, 1e-4, Soil(*SILT, steps=steps))
    runoff = model.simulate(rain, hours, solver=solver)
    total = runoff.outflow_m3 + runoff.infiltrated_m3 + runoff.stored_m3
    assert total == pytest.approx(runoff.rain_m3, rel=1e-9)
    return runoff.infiltrated_m3


@pytest.mark.parametrize(
    ("solver", "within"), [(Adaptive(), 1e-6), (FixedStep(1e-3), 1e-6), (Quantized(0.5), 1e-3)]
)
@pytest.mark.parametrize("hours", [0.05, 0.2, 2])
def test_steady_rain_infiltrates_as_mein_and_larson_have_it(solver, within, hours):
    ponding = 5 * M / 45

    def lateness(f):
        return ponding / 50 + (f - ponding - M * np.log((M + f) / (M + ponding))) / 5 - hours

    exact = 50 * hours if 50 * hours < ponding else brentq(lateness, ponding, 100)
    assert infiltrated(Rain([0], [50]), hours, solver=solver) == pytest.approx(exact, rel=within)


def test_the_devs_model_gives_the_report_s_two_steps():
    done = simulate(GreenAmpt(*SILT), inputs=[(0, "rain", 50)])
    expected = [(0.088667, 42.367), (0.088667 + 25.5559, 45)]
    assert np.array(done.outputs["excess"]) == pytest.approx(np.array(expected), rel=2e-5)


def test_more_steps_approach_the_exact_volume():
    excess = [100 - infiltrated(Rain([0], [50]), 2, steps) for steps in (1, 10, 200, None)]
    assert excess[0] == pytest.approx(81.0, abs=0.05)
    assert excess[0] > excess[1] > excess[2]
    assert excess[2:] == pytest.approx([65.2, 65.2], abs=0.05)


@pytest.mark.parametrize("steps", [None, 500])
def test_ponding_ends_and_starts_again_with_the_rain(steps):
    minutes, rates = [0, 20, 50, 70, 80], [60, 3, 25, 0, 90]

    def taken(hours, f):
        rate = rates[np.searchsorted(minutes, 60 * hours, "right") - 1]
        return min(rate, 5 * (1 + M / max(f[0], 1e-9)))

    exact = solve_ivp(taken, (0, 2), [0], rtol=1e-8, max_step=0.01).y[0, -1]
    assert infiltrated(Rain(minutes, rates), 2, steps) == pytest.approx(exact, rel=2e-3)


def test_the_devs_model_never_gives_negative_excess():
    rain = [(0, "rain", 50), (1, "rain", 2), (2, "rain", 50), (3, "rain", 0)]
    excess = simulate(GreenAmpt(*SILT), inputs=rain).outputs["excess"]
    assert [(time, rate > 0) for time, rate in excess[1:]] == [(1, False), (2, True), (3, False)]
    assert min(rate for _, rate in excess) == 0


def test_water_from_impervious_ground_infiltrates_below_unless_only_rain_may():
    slope, zones = Terrain([2.0, 1.0], 10), [0, 1]
    rain = Rain([0, 30], {0: [10, 0], 1: [0, 0]}, zones)
    exact, stepped = (
        Watershed(slope, soil=Soil([0, 50], steps=steps)).simulate(rain) for steps in (None, 1)
    )
    assert (exact.outflow_m3, stepped.infiltrated_m3) == (0, pytest.approx(0, abs=1e-12))
    assert exact.infiltrated_m3 == pytest.approx(stepped.outflow_m3, rel=0.01)
