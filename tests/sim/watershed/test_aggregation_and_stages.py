"""Aggregation and incremental search."""

import numpy as np
import pytest

import calibrant as cb
from benchmarks.watershed.cases import STORM, gap, hillslope, valley
from calibrant.sim.watershed import Rain, Terrain, Watershed, upstream_first

pytestmark = pytest.mark.xdist_group("watershed")

A, B = 0.48, 1.62
LAW = {"slope_exponent": A, "depth_exponent": B}
SLOPES, C = np.random.default_rng(0).uniform([[0.01], [60]], [[0.1], [3500]], (2, 16))


def assert_same_flow(coarse, slopes, c):
    by_hand = Watershed(hillslope(slopes, 80), coefficient=c, **LAW)
    flows = [model.simulate(STORM).m3_per_s for model in (coarse, by_hand)]
    assert flows[0] == pytest.approx(flows[1] / 4, rel=1e-6)  # its strip is four times as wide


def test_on_a_row_the_report_s_rule_is_its_formula_for_pairs():
    s, c = SLOPES, C
    for _ in range(2):
        (s1, s2), (c1, c2) = (s[::2], s[1::2]), (c[::2], c[1::2])
        s = (s1 + s2) / 2
        c = c2 * (s2 / s) ** A * (2 / (1 + (c2 * s2**A / (c1 * s1**A)) ** (1 / B))) ** B
    assert_same_flow(
        Watershed(hillslope(SLOPES), coefficient=C, **LAW).coarsened(4, "report"), s, c
    )


def test_on_a_row_the_storage_rule_is_its_formula():
    j, s = np.arange(1, 17), np.full(4, 0.05)
    depth = ((j / (C * SLOPES**A)) ** (1 / B)).reshape(4, 4).mean(axis=1)
    coarse = Watershed(hillslope(SLOPES), coefficient=C, **LAW).coarsened(4)
    assert_same_flow(coarse, s, j[3::4] / depth**B / s**A)


@pytest.mark.parametrize("side", [2, 5, 100])
def test_on_any_grid_the_storage_rule_keeps_the_area_and_the_steady_storage(side):
    rng = np.random.default_rng(2)
    ground = np.where(rng.random((13, 17)) < 0.1, np.nan, rng.random((13, 17)))
    fine = Watershed(Terrain(ground, 10), rng.uniform(0.02, 0.2, ground.shape))
    ours, theirs = (m.simulate(Rain([0], [30]), 40) for m in (fine.coarsened(side), fine))
    assert ours.m3_per_s[-1] == pytest.approx(theirs.m3_per_s[-1], rel=1e-4)
    assert ours.stored_m3 == pytest.approx(theirs.stored_m3, rel=1e-4)


@pytest.mark.parametrize("terrain", [hillslope(SLOPES), valley(16)], ids=["row", "grid"])
def test_each_rule_is_closer_than_the_last(terrain):
    fine = Watershed(terrain, 0.1)
    coarse = [fine.coarsened(4, "report"), fine.coarsened(4), fine.coarsened(4, "fitted", STORM)]
    errors = [gap(m.simulate(STORM).m3_per_s, fine.simulate(STORM).m3_per_s) for m in coarse]
    assert 0.25 > errors[0] > errors[1] > errors[2]


def test_cells_are_fitted_one_by_one_from_the_top():
    terrain, order = hillslope(SLOPES[:4]), [2, 0, 3, 1]
    gauges, places = ({f"{letter}{i}": (0, i) for i in order} for letter in "qc")

    def model(c0, c1, c2, c3):
        slope = Watershed(terrain, coefficient=[c0, c1, c2, c3])
        return slope.simulate(STORM, every_minutes=5, gauges=gauges).gauges

    stages = upstream_first(Watershed(terrain), gauges, places, name="least-squares", max_runs=12)
    assert [(s["parameters"], s["targets"]) for s in stages] == [
        ([f"c{i}"], [f"q{i}"]) for i in range(4)
    ]
    bounds = dict.fromkeys(places, cb.Parameter(50, 3500, scale="log"))
    result = cb.calibrate(model, bounds, model(*C[:4]), method=stages, seed=1)
    assert [result.best[f"c{i}"] for i in range(4)] == pytest.approx(C[:4], rel=0.01)


def test_blocks_and_zones_go_to_the_gauge_that_first_sees_them():
    model = Watershed(valley(6), zones=np.indices((6, 6))[0] // 2)
    gauges = {"mouth": (0, 3), "middle": (2, 3), "upper": (4, 3), "next to it": (5, 3)}
    stages = upstream_first(model, gauges, {"low": 0, "high": 2, "bank": (3, 0), "mid": 1}, block=2)
    assert stages == [
        {"parameters": ["high"], "targets": ["next to it", "upper"]},
        {"parameters": ["bank", "mid"], "targets": ["middle"]},
        {"parameters": ["low"], "targets": ["mouth"]},
    ]
    with pytest.raises(cb.StudyError, match="no gauge lies below low"):
        upstream_first(model, {"upper": (4, 3)}, {"low": 0})
