"""Cross-validation and the coverage test, on studies that are known to be sound or not."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calibrant as cb
from calibrant.methods.infer._abc import checks
from tests.projects import Project

PRIORS = {"told": stats.norm(), "<b>idle": stats.norm()}


def model(rng, **values):
    return rng.normal(values["told"], 0.3)


def study(method, runs=2000, observed=0.5, **keywords):
    keywords = {"model": model, "parameters": PRIORS, "vectorized": True, "seed": 1} | keywords
    return cb.calibrate(observed=observed, method=method, max_runs=runs, **keywords)


def faults(result):
    return [warning for warning in result.warnings if "coverage test" in warning]


@pytest.mark.parametrize("method", ["abc-rejection", "abc-smc"])
def test_a_sound_study_passes_and_its_uninformed_parameter_is_named(method):
    result = study(method)
    assert result.checks.informed.tolist() == [True, False]
    assert result.checks.error["told"] == pytest.approx(0.09, abs=0.05)  # 0.3² / (1 + 0.3²), about
    assert result.checks.error["<b>idle"] > 0.9
    assert result.checks.coverage.tolist() == pytest.approx([0.9, 0.9], abs=0.08)
    assert [warning.split(":")[0] for warning in result.warnings] == [
        "The data do not inform <b>idle"
    ]
    assert len(result.runs) == 2000


def test_a_parameter_that_only_other_data_would_inform_is_named():
    def spill(told, level, rng):
        return rng.normal(np.column_stack([told, np.where(told > -1, level, 0)]), 0.05)

    parameters = {"told": (-3, 3), "level": (-3, 3)}
    result = study("abc-rejection", 1500, [-2.5, 0], model=spill, parameters=parameters)
    assert result.checks.error["level"] < 0.7
    assert result.checks.informed.tolist() == [True, False]


def test_a_loose_tolerance_is_found_too_wide_and_shown_everywhere(tmp_path):
    store = tmp_path / "runs.db"
    result = study({"name": "abc-rejection", "share": 0.9}, 600, 0, store=store)
    assert len(faults(result)) == 1
    assert "the credible intervals of told are too wide" in faults(result)[0]
    assert "too wide" in repr(result)

    summary = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert summary["checks"]["told"] == result.checks.loc["told"].to_dict()
    assert {"Cross-validation of told", "Coverage of told"} <= set(result.figures)
    page = result.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;idle.</span>" in page
    assert "<b>idle" not in page
    Project(tmp_path).cli("export", store, "--what", "checks", "--to", "checks.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "checks.csv", index_col=0), result.checks)


def test_intervals_that_the_prior_pulls_aside_are_found():
    result = study({"name": "abc-rejection", "share": 0.4}, 600, 2.2)
    assert "the credible intervals of told are too low" in faults(result)[0]


def test_a_regression_that_overdoes_it_is_found_too_narrow(monkeypatch):
    def shrunk(*arguments):
        scores = adjusted(*arguments)
        return scores if scores is None else scores - 0.8 * (scores - scores.mean(axis=0))

    adjusted = checks.adjusted
    monkeypatch.setattr(checks, "adjusted", shrunk)
    result = study({"name": "abc-rejection", "adjust": True}, 600)
    assert "are too narrow" in faults(result)[0]


def test_the_p_value_is_calibrated_and_sees_a_width_that_is_off_by_half():
    normal = np.random.default_rng(0).normal(size=(100, 2000))
    right, wide = (
        np.array(checks._coverage(stats.norm.cdf(normal / k))["p_value"]) for k in (1, 1.5)
    )
    assert 0.02 < (right < 0.05).mean() < 0.06
    assert (wide < 0.01).mean() > 0.8


def test_a_deterministic_model_has_only_cross_validation():
    result = study("abc-rejection", 150, model=lambda told: told, parameters={"told": (0, 1)})
    assert result.checks.error["told"] < 0.05
    assert result.checks.coverage.isna().all()


def test_too_few_runs_give_no_checks():
    assert study("abc-rejection", 50).checks is None
