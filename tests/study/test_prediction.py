import functools
import pickle

import numpy as np
import pandas as pd
import pytest

import calibrant as cb

T = np.arange(8.0)
OBSERVED = 3 * T + np.array([0.3, -0.8, 0.5, 1.1, -0.4, -1.2, 0.2, 0.6])
SLOPE, SD = OBSERVED @ T / (T @ T), 1 / np.sqrt(T @ T)  # the posterior, with sigma 1

STUDY = f"""
[model]
function = "line.py:line"
[parameters]
slope = {{ min = 0, max = 9 }}
days = 8
[targets.y]
observed = {OBSERVED.tolist()}
sigma = 1
[method]
name = "metropolis"
max_runs = 1200
seed = 1
"""
MODEL = """
def line(slope, days):
    with open("calls.log", "a") as log:
        log.write("called\\n")
    return [slope * day for day in range(days)]
"""


def line(slope, days):
    return slope * np.arange(days)


@pytest.fixture(scope="module")
def result():
    parameters = {"slope": (0, 9), "days": 8}
    return cb.calibrate(
        line, parameters, OBSERVED, sigma=1, method="metropolis", seed=1, max_runs=2500
    )


@pytest.mark.parametrize("keys", [{}, {"days": 21}, {"constants": {"days": np.int64(21)}}])
def test_outputs_follow_the_posterior_also_under_other_constants(result, keys):
    outputs = result.predict(runs=400, **keys)["value"]
    assert outputs.shape == (400, 21 if keys else 8)
    slopes = outputs.iloc[:, -1] / (outputs.shape[1] - 1)
    assert slopes.mean() == pytest.approx(SLOPE, abs=0.25 * SD)
    assert slopes.std() == pytest.approx(SD, rel=0.15)
    assert abs(slopes.autocorr()) < 0.15


def test_without_samples_it_runs_the_best_values():
    def noisy(slope, days, rng):
        return line(slope, days) + rng.normal(0, 0.1)

    parameters = {"slope": (0, 9), "days": 8}
    plain = cb.calibrate(line, parameters, OBSERVED, seed=1)
    assert plain.predict(days=3).to_numpy() == pytest.approx(SLOPE * np.array([[0, 1, 2]]))
    outputs = cb.calibrate(noisy, parameters, OBSERVED, seed=1, max_runs=60).predict(100)
    assert outputs["value"][1].std() == pytest.approx(0.1, rel=0.25)


def test_runs_with_their_own_steps_are_put_on_one_key():
    def stepped(slope, rng):
        times = np.r_[0, np.sort(rng.uniform(0, 7, 5)), 7]
        return pd.Series(slope * times, times)

    observed = pd.Series(OBSERVED, T)
    result = cb.calibrate(stepped, {"slope": (0, 9)}, observed, seed=1, max_runs=30)
    outputs = result.predict(5)["value"]
    assert np.allclose(outputs, result.best["slope"] * outputs.columns.to_numpy())


def test_failed_runs_are_left_out_with_a_warning():
    def fragile(slope, days):
        return line(slope, days) / (days == 8 or slope > SLOPE or None)

    parameters = {"slope": (0, 9), "days": 8}
    result = cb.calibrate(fragile, parameters, OBSERVED, method="de-mc", seed=1, max_runs=400)
    with pytest.warns(UserWarning, match=r"\d+ of the 40 runs failed"):
        assert 5 < len(result.predict(40, days=9)) < 35


def test_mistakes_are_named(result):
    with pytest.raises(cb.StudyError, match=r'"dayz" is not a parameter.*mean "days"'):
        result.predict(dayz=3)
    with pytest.raises(cb.StudyError, match="has no model"):
        pickle.loads(pickle.dumps(result)).predict(days=3)


def test_the_command_writes_bands_and_keeps_its_runs(project):
    project.write("study.toml", STUDY)
    project.write("line.py", MODEL)
    fitted = cb.run(project.study, workers=1)
    arguments = "predict", "study.toml", "--to", "far.csv", "--set", "days=11", "--workers", 1
    assert project.cli(*arguments).returncode == 0
    table = pd.read_csv(project.study.with_name("far.csv"))
    assert list(table)[:7] == ["output", "key", "mean", "lower", "median", "upper", "run_1"]
    last = table.iloc[-1]
    assert [last.lower, last.upper] == pytest.approx(
        10 * (SLOPE + 1.645 * SD * np.array([-1, 1])), abs=5 * SD
    )
    calls = project.calls
    again = cb.load(project.results / "runs.db").predict(days=11)
    assert again["y"].mean().to_numpy() == pytest.approx(table["mean"])
    assert fitted.predict().shape == (200, 8)
    assert project.calls == calls + 2  # one verifies the study's runs, one the prediction's
    assert len(cb.load(project.study).runs) == len(fitted.runs)


def test_any_argument_of_the_function_may_be_changed():
    def model(slope, days=3, start=0):
        return start + line(slope, days)

    result = cb.calibrate(functools.partial(model, days=8), {"slope": (0, 9)}, OBSERVED, seed=1)

    outputs = result.predict(days=2, start=5)
    assert outputs.to_numpy() == pytest.approx(np.array([[5, 5 + SLOPE]]))
    assert result.predict(start=0).shape == (1, 8)


def test_every_free_parameter_may_be_set(result):
    outputs = result.predict(3, slope=20, days=3)
    assert outputs.to_numpy().tolist() == [[0, 20, 40]] * 3


def test_a_results_folder_that_takes_no_predictions_is_left_alone(tmp_path):
    (tmp_path / "line.py").write_text("def line(slope, days): return [slope * days] * 8")
    (tmp_path / "study.toml").write_text(STUDY)
    cb.run(tmp_path / "study.toml", method="sobol", max_runs=2)
    (tmp_path / "study.calibrant/predictions").symlink_to(tmp_path / "lost/mount")
    outputs = cb.load(tmp_path / "study.toml").predict(slope=2, days=3)
    assert outputs.to_numpy().tolist() == [[6] * 8]
