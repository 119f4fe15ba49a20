"""The two examples whose targets conflict."""

import json
import runpy

import numpy as np
import pandas as pd
import pytest

import calibrant as cb
from calibrant.cli.scaffold import EXAMPLES


@pytest.fixture
def ring():
    return runpy.run_path(str(EXAMPLES / "opinion-ring/ring.py"))


def test_agents_follow_both_neighbours_round_the_ring(ring):
    # With these w and tau, an agent acts when belief + 3 * desire > 2. The desires, worked out:
    #   0    0    0     0.75   the last acts
    #   0.5  0    0.25  0.375  the first joins across the seam; the third, at exactly 2, does not
    #   0    0.5  0.125 0.4375 the last has stopped, so the first does; the second joins
    belief, desire = np.array([1, 0.75, 1.25, 0]), np.array([0, 0, 0, 0.75])
    psi = np.array([1, 1, 0.5, 0.5])

    acts = ring["actions"](0.25, 0.5, belief, desire, psi, steps=3)

    assert acts.tolist() == [[0, 0, 0, 1], [1, 0, 0, 0], [0, 1, 0, 0]]


def test_the_survey_is_what_its_label_says(ring):
    survey = pd.read_csv(EXAMPLES / "opinion-ring/survey.csv", comment="#")

    true = ring["simulate"](0.4, 0.42, 2, 2, 2, 5, 2, 8, np.random.default_rng(1))

    assert survey["acting"].to_numpy() == pytest.approx(true["acting"], abs=5e-4)
    assert survey["disagreeing"].to_numpy() == pytest.approx(0.6 * true["disagreeing"], abs=5e-4)


def test_the_ring_gives_a_front_confirmed_by_fresh_runs(calibrant, tmp_path):
    calibrant("init", "--example", "opinion-ring", ".")

    flags = ("--max-runs", "300", "--workers", "1", "--json")
    summary = json.loads(calibrant("run", "study.toml", *flags))

    front = cb.load(tmp_path / "study.calibrant/runs.db").front
    assert len(summary["best"]) == 8
    assert summary["loss_interval"][0] <= summary["loss"] <= summary["loss_interval"][1]
    assert (front["replications"] >= 4).all()
    assert (front["acting.lower"] <= front["acting.upper"]).all()


def test_high_flows_are_fitted_at_the_cost_of_low_flows(calibrant, tmp_path):
    advice = calibrant("init", "--example", "catchment", ".")

    front = cb.run(tmp_path / "trade-off.toml", max_runs=120, workers=1).front

    assert "calibrant run trade-off.toml" in advice
    floods, droughts = (front.loc[front[name].idxmax()] for name in ("high_flows", "low_flows"))
    assert floods["high_flows"] > droughts["high_flows"] + 0.05
    assert droughts["low_flows"] > floods["low_flows"] + 0.2
    assert floods["kq"] > droughts["kq"]
