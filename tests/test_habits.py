"""What users of SciPy, lmfit and pandas expect of `calibrate`. All data is synthetic."""

import gc
import sqlite3

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import calibrant as cb

T = np.linspace(0, 4, 9)
DECAY = {"a": (0, 5), "k": (0, 2)}
QUICK = {"method": "least-squares", "seed": 1}


def decay(a, k, t=T):
    return a * np.exp(-k * t)


Y = decay(2, 0.7)
TRUTH = pytest.approx({"a": 2, "k": 0.7}, rel=1e-5)


def test_a_callback_sees_each_new_run_once(tmp_path):
    seen, keys = [], {"method": "sobol", "store": tmp_path / "runs.db"}
    cb.calibrate(decay, DECAY, Y, max_runs=4, callback=lambda run: seen.append(run) or 7, **keys)
    result = cb.calibrate(decay, DECAY, Y, max_runs=8, callback=seen.append, **keys)
    assert [run.loss for run in seen] == result.runs.loss.tolist()
    assert result.stopped != "callback"


def stop_by_raising(run):
    if run.number == 3:
        raise StopIteration


@pytest.mark.parametrize("stop", [lambda run: np.int64(run.number) == 3, stop_by_raising])
def test_a_callback_stops_every_stage_and_the_study_resumes(stop, tmp_path):
    stages = [{"name": "sobol", "max_runs": 8}, "least-squares"]
    keys = {"method": stages, "store": tmp_path / "runs.db"}
    result = cb.calibrate(decay, DECAY, Y, callback=stop, **keys)
    assert (result.stopped, len(result.runs)) == ("callback", 3)
    assert "callback" in cb.load(keys["store"]).reason
    assert cb.calibrate(decay, DECAY, Y, **keys).best == TRUTH


def test_an_error_in_a_callback_loses_no_run(tmp_path):
    with pytest.raises(ZeroDivisionError):
        cb.calibrate(
            decay, DECAY, Y, store=tmp_path / "r.db", callback=lambda r: 1 / (3 - r.number)
        )
    assert len(cb.load(tmp_path / "r.db").runs) == 3


@pytest.mark.parametrize("wrong", [None, "text", object(), {}, {"y": "text"}, [[1], [2, 3]], map])
def test_a_value_of_the_wrong_kind_stops_the_study_at_once(wrong):
    with pytest.raises(cb.NoFitError, match="the first failed") as caught:
        cb.calibrate(lambda a, k: wrong, DECAY, Y)
    assert len(caught.value.result.runs) == 1


def test_a_function_may_return_none_for_a_point_that_fails():
    def model(a, k):
        if a > 2.4:
            return None
        return decay(a, k)

    result = cb.calibrate(model, DECAY, Y, **QUICK)
    assert result.runs.status.tolist()[0] == "failed"
    assert result.best == TRUTH


@pytest.mark.parametrize("held", [20_000, 0])
def test_no_database_is_left_open(held, monkeypatch):
    made, connect = [], sqlite3.connect
    monkeypatch.setattr(
        sqlite3, "connect", lambda *a, **k: made.append(connect(*a, **k)) or made[-1]
    )
    monkeypatch.setattr("calibrant.study.result._MOST_RUNS_HELD", held)
    result = cb.calibrate(decay, DECAY, Y, method="sobol", max_runs=4)
    assert len(result.runs) == 4
    result.predict(a=1)
    with pytest.raises(cb.StudyError):
        cb.calibrate(lambda a, k: np.ones(99), DECAY, Y)
    if not held:  # the result reads its runs from the store
        del result
        gc.collect()
    assert len(made) == 3
    for connection in made:
        with pytest.raises(sqlite3.ProgrammingError, match="closed"):
            connection.execute("SELECT 1")


@pytest.mark.parametrize("t", [T[:2], T, list(T), pd.Series(T, index=T + 5)], ids=str)
def test_an_array_is_a_constant(t):
    given = cb.Parameter(value=t) if len(t) == 2 else t
    observed = decay(2, 0.7, np.asarray(t))
    assert cb.calibrate(decay, DECAY | {"t": given}, observed, **QUICK).best == TRUTH


FINE = np.linspace(0, 4, 17)


@pytest.mark.parametrize(
    "model",
    [
        decay,
        lambda a, k: {"time": FINE, "y": decay(a, k, FINE)},
        lambda a, k: pd.DataFrame({"t": FINE, "y": decay(a, k, FINE)}),
        lambda a, k: pd.DataFrame({"time": T[::-1], "y": decay(a, k, T[::-1])}),
        lambda a, k: pd.DataFrame({"time": FINE, "level": decay(a, k, FINE)})[::2],
        lambda a, k: pd.Series(decay(a, k, FINE), index=FINE),
    ],
)
def test_a_column_of_times_is_the_key(model):
    result = cb.calibrate(model, DECAY, pd.DataFrame({"time": T, "y": Y}), **QUICK)
    assert result.best == TRUTH
    assert len(result.pairs) == len(T)


@pytest.mark.parametrize("form", [lambda d: d, lambda d: d.astype(str), lambda d: d.date])
def test_a_column_of_dates_is_the_key(form):
    days = pd.date_range("2020-01-01", periods=len(T))
    observed = pd.DataFrame({"date": form(days), "y": Y}).iloc[[5, 1, 2, 7]]
    result = cb.calibrate(
        lambda a, k: pd.DataFrame({"when": days, "y": decay(a, k)}), DECAY, observed, **QUICK
    )
    assert result.best == TRUTH


def test_observations_may_go_by_the_row_numbers_of_a_dated_frame():
    def model(a, k):
        return pd.DataFrame({"date": pd.date_range("2020", periods=len(T)), "y": decay(a, k)})

    assert cb.calibrate(model, DECAY, model(2, 0.7).y.iloc[[1, 2, 7]], **QUICK).best == TRUTH


def test_times_under_another_name_are_doubted():
    observed = pd.DataFrame({"day": T, "y": Y})
    result = cb.calibrate(
        lambda a, k: {"t": 2 * T, "y": decay(a, k, 2 * T)}, DECAY, observed, **QUICK
    )
    assert any('"t" differs from the observed "day"' in each for each in result.warnings)


def test_a_temperature_or_a_measured_time_is_a_target():
    def model(a, k):
        return pd.DataFrame({"T": a * np.arange(4), "time": k * np.array([3, 1, 7, 2.5])})

    assert cb.calibrate(model, DECAY, model(2, 0.7), **QUICK).best == TRUTH


W = np.geomspace(0.1, 10, 12)
CIRCUIT = {"r": (0.1, 10), "c": (0.01, 2)}


def impedance(r, c):
    return r / (1 + 1j * W * r * c)


@pytest.mark.parametrize("form", ["array", "series", "frame", "vectorized"])
def test_complex_data_are_fitted_in_both_parts(form):
    noise = np.random.default_rng(0).normal(0, 0.05, (2, W.size))
    z, sigma = impedance(3, 0.4) + noise[0] + 1j * noise[1], 1 + W
    z[3] = np.nan

    def residuals(x):
        scaled = np.delete((impedance(*x) - z) / sigma, 3)
        return np.r_[scaled.real, scaled.imag]

    model, observed = {
        "array": (impedance, z),
        "series": (lambda r, c: pd.Series(impedance(r, c), W)[::-1], pd.Series(z, W)),
        "frame": (
            lambda r, c: pd.DataFrame({"t": W, "z": impedance(r, c)})[::-1],
            pd.DataFrame({"t": W, "z": z}),
        ),
        "vectorized": (lambda r, c: impedance(r[:, None], c[:, None]), z),
    }[form]
    keys = {"sigma": sigma, "vectorized": form == "vectorized", **QUICK}
    best = cb.calibrate(model, CIRCUIT, observed, **keys).best
    assert list(best.values()) == pytest.approx(least_squares(residuals, [1, 1]).x, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "observed"),
    [(impedance, np.ones(24)), (lambda r, c: np.abs(impedance(r, c)), impedance(3, 0.4))],
)
def test_complex_and_real_values_are_never_compared(model, observed):
    with pytest.raises(cb.NoFitError, match="complex"):
        cb.calibrate(model, CIRCUIT, observed, max_runs=3)


def test_a_range_of_rows_cannot_part_real_from_imaginary():
    with pytest.raises(cb.StudyError, match="needs a key"):
        cb.calibrate(impedance, CIRCUIT, impedance(3, 1), targets={"z": {"calibrate": [1, 6]}})


RATES = {"dry": 0.3, "wet": 1.2, "hot": 0.3}
EXPERIMENTS = {label: {"observed": decay(2, k)} for label, k in RATES.items()}


@pytest.mark.parametrize("own", [["k[dry]", "k[wet]", "k[hot]"], ["k", "k[wet]"]])
def test_a_parameter_differs_by_experiment(own, tmp_path):
    parameters = {"a": (0, 5)} | dict.fromkeys(own, (0, 2))
    store = tmp_path / "runs.db"
    result = cb.calibrate(decay, parameters, experiments=EXPERIMENTS, store=store, **QUICK)
    expected = {"a": 2} | {name: RATES[name[2:-1] or "dry"] for name in own}
    assert result.best == cb.load(store).best == pytest.approx(expected, rel=1e-5)


def test_an_experiment_without_its_own_parameter_is_named():
    parameters = {"a": (0, 5), "k[dry]": (0, 2), "k[wet]": (0, 2), "k[hto]": (0, 2)}
    with pytest.raises(cb.StudyError, match=r'"k\[hot\]"'):
        cb.calibrate(decay, parameters, experiments=EXPERIMENTS)


def test_a_command_gets_its_experiments_own_value(tmp_path):
    (tmp_path / "study.toml").write_text("""
        [model]
        command = "echo y={{k}} > out.txt"
        shell = true
        [parameters]
        "k[dry]" = { min = 0, max = 2, factor = 10 }
        "k[wet]" = 5
        [targets.y]
        simulated = { file = "out.txt", regex = 'y=(\\S+)' }
        [experiments]
        dry.observed.y = 10
        wet.observed.y = 5
        [method]
        name = "sweep"
        points = 3
    """)
    result = cb.run(tmp_path, workers=1, callback=lambda run: run.loss == 0)
    assert (result.best, result.loss, result.stopped) == ({"k[dry]": 1}, 0, "callback")
