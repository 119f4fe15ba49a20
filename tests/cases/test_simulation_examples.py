"""The examples that are built with `calibrant.sim`: a queue, a pendulum and infiltration."""

import json
import runpy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import calibrant as cb
from calibrant.cli.scaffold import EXAMPLES


def script(name):
    return runpy.run_path(str(EXAMPLES / name))


def test_the_clinic_gives_the_waits_of_queueing_theory():
    waits, rng = script("queue/clinic.py")["waits"], np.random.default_rng(1)
    theory = pd.read_csv(EXAMPLES / "queue/waits.csv", comment="#")

    runs = [waits(20, 12, rng) for _ in range(15)]

    for place in ("desk", "nurse"):
        mean = np.mean([run[place] for run in runs], axis=0)
        assert mean == pytest.approx(theory[f"{place}_minutes"], rel=0.25)


@pytest.mark.slow
def test_the_service_rates_are_recovered(calibrant, fit):
    calibrant("init", "--example", "queue", ".")

    assert fit()["best"] == pytest.approx({"desk_rate": 20, "nurse_rate": 12}, rel=0.06)


@pytest.mark.parametrize("example", ["queue", "pendulum"])
def test_the_slow_studies_start(example, tmp_path):
    result = cb.run(EXAMPLES / example / "study.toml", max_runs=3, workers=1, out=tmp_path)

    assert np.isfinite(result.runs["loss"]).sum() > 0


@pytest.mark.parametrize(
    ("file", "name"), [("pendulum/pole.py", "CONTROLLER"), ("infiltration/runoff.py", "SYSTEM")]
)
def test_the_shipped_parameters_are_the_systems_own(file, name, tmp_path):
    script(file)[name].write_parameters(tmp_path / "p.csv")

    shipped = (EXAMPLES / file).with_name("parameters.csv")
    assert (tmp_path / "p.csv").read_text() == shipped.read_text()


def test_a_free_pole_falls_as_the_linear_theory_says():
    pole = script("pendulum/pole.py")
    rate = np.sqrt(9.8 / (0.5 * (4 / 3 - 0.1 / 1.1)))

    [path] = pole["angles"](pole["CONTROLLER"], np.array([[0.1, 0]]), 0.5, 300)

    assert path[49] == pytest.approx(0.1 * np.cosh(rate * 0.5), rel=0.03)
    assert path[-1] == 90
    assert np.isnan(pole["settling_seconds"]({}, 0.5)).all()


@pytest.mark.slow
def test_the_tuned_controller_balances_every_pole(calibrant):
    calibrant("init", "--example", "pendulum", ".")

    summary = json.loads(calibrant("run", "study.toml", "--json", "--workers", "1"))

    settling = script("pendulum/pole.py")["settling_seconds"]
    assert summary["method"] == "distributed-genetic"
    assert all((settling(summary["best"], metres) < 2).all() for metres in (0.25, 0.5, 1, 2))


def test_the_times_to_constant_run_off_are_green_ampts():
    soil = script("infiltration/runoff.py")
    shipped = pd.read_csv(EXAMPLES / "infiltration/hours.csv", comment="#")
    depths = np.linspace(50, 199.5, 2000)

    integrated = np.trapezoid(1 / (5 * (1 + 39.9 / depths)), depths)

    assert soil["exact_hours"](50) == pytest.approx(integrated)
    assert soil["exact_hours"](soil["DEPTHS"]) == pytest.approx(shipped["hours"], abs=1e-4)


def test_three_rules_come_within_the_published_error(tmp_path):
    result = cb.run(EXAMPLES / "infiltration/study.toml", workers=1, out=tmp_path)

    assert script("infiltration/runoff.py")["fresh_error"](result.best) < 0.3


@pytest.mark.slow
def test_the_script_shows_what_the_genetic_study_found(calibrant, tmp_path):
    calibrant("init", "--example", "infiltration", ".")
    calibrant("run", "genetic.toml", "--max-runs", "200", "--workers", "1")

    said = subprocess.check_output(
        [sys.executable, "runoff.py", "genetic"], cwd=tmp_path, text=True
    )

    assert "if depth is small then hours is" in said
    assert (tmp_path / "memberships.html").exists()
