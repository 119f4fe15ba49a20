import os

import numpy as np
import pytest

import calibrant as cb
from tests.projects import same_runs

TIMES = np.arange(6.0)
OBSERVED = 2 * np.exp(-0.5 * TIMES) + 0.3 + 0.01 * np.cos(5 * TIMES)
BOUNDS = {"a": (0, 5), "b": (0.1, 2), "c": 0.3}


def decay(a, b, c):
    return a * np.exp(-b * TIMES) + c


class Hops(cb.Method):
    """Random steps from the best stored run. A new release changes their `STEP`."""

    def search(self, problem, evaluator, rng):
        stored = evaluator.stored_runs()
        SHOWN.append(stored)
        unit = problem.to_unit(stored.runs[0].point if stored.runs else problem.start)
        steps = STEP[0] * rng.normal(size=(20, problem.dimension))
        evaluator.map(problem.from_unit(unit + steps))
        return cb.Findings(reason="done", converged=True)


SHOWN, STEP = [], [0.1]


@pytest.fixture
def fit(tmp_path):
    def fit(model=decay, observed=OBSERVED, method=Hops(), seed=1, keys={}, **changes):  # noqa: B006, B008
        keywords = {"method": method, "seed": seed, "store": tmp_path / "runs.db", **keys}
        return cb.calibrate(model, BOUNDS | changes, observed, **keywords)

    STEP[0] = 0.1
    return fit


def test_a_first_search_is_shown_nothing_even_when_it_is_resumed(fit):
    first = fit(keys={"max_runs": 8})
    assert fit().runs[:8].equals(first.runs)
    assert not SHOWN[-1]


def test_after_an_edit_the_runs_are_shown_with_todays_residuals(fit):
    before = fit()
    after = fit(a=(0, 9), observed=OBSERVED + 0.1)
    runs, earlier = SHOWN[-1].runs, SHOWN[-1].earlier
    assert sorted(run.number for run in runs) == list(range(1, 21))
    assert [run.loss for run in runs] == sorted(after.runs.loss[:20])
    for run in runs:
        assert run.residuals == pytest.approx(decay(*run.point, 0.3) - OBSERVED - 0.1)
    assert (earlier.runs, earlier.loss, earlier.upper.tolist()) == (20, before.loss, [5, 2])
    assert same_runs(fit(a=(0, 9), observed=OBSERVED + 0.1), after)


def test_runs_outside_narrower_bounds_give_only_starts(fit):
    outside = (fit().runs.a > 2.5).sum()
    fit(a=(0, 2.5))
    assert 0 < len(SHOWN[-1].starts) == outside == 20 - len(SHOWN[-1].runs)
    assert {start[0] for start in SHOWN[-1].starts} == {2.5}


def test_a_freed_constant_keeps_the_runs_once_the_best_has_repeated(fit):
    before, after = fit(), fit(c=(0, 1))
    stored = SHOWN[-1]
    assert [run.loss for run in stored.runs] == sorted(before.runs.loss)
    assert [(run.number, run.point[2]) for run in stored.runs] == [(1, 0.3)] + [(0, 0.3)] * 19
    assert stored.earlier.lower[2] == stored.earlier.upper[2] == 0.3
    assert (len(after.runs), after.runs.loss[1]) == (21, before.loss)
    assert same_runs(fit(c=(0, 1)), after)


def test_a_fixed_parameter_leaves_only_starts(fit):
    before = fit()
    fit(b=0.5)
    assert not SHOWN[-1].runs
    assert SHOWN[-1].starts[0].tolist() == [before.best["a"]]


def test_a_model_that_has_changed_unseen_lends_nothing(fit, monkeypatch):
    def model(a, b, c):
        return decay(a, b, c) + float(os.environ.get("HIDDEN_OFFSET", 0))

    fit(model)
    monkeypatch.setenv("HIDDEN_OFFSET", "1e-4")
    fit(model, c=(0, 1))
    assert not SHOWN[-1]
    assert SHOWN[-1].earlier is None


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 2},
        {"c": 0.4},
        {"keys": {"fresh": True}},
        {"keys": {"version": 2}, "c": (0, 1)},
        {"model": lambda a, b, c: decay(a, b, c) + 1, "c": (0, 1)},
    ],
)
def test_another_seed_constant_or_model_starts_from_nothing(fit, change):
    fit()
    fit(**change)
    assert not SHOWN[-1]


def test_a_changed_method_starts_from_its_old_runs_within_the_same_budget(fit):
    before = fit(keys={"max_runs": 30})
    STEP[0] = 0.01
    after = fit(keys={"max_runs": 30})
    assert SHOWN[-1].runs[0].loss == before.loss
    assert (len(after.runs), after.stopped) == (30, "max_runs")
    assert after.runs[:20].equals(before.runs)
    assert len(fit(keys={"max_runs": 60}).runs) == 40


def unsteady(a, b, c):
    """It fails at as many calls as are asked for, and then has noise of a given size."""
    if failures := int(os.environ.get("FAILURES", 0)):
        os.environ["FAILURES"] = str(failures - 1)
        raise RuntimeError("no licence")
    noise = np.frombuffer(os.urandom(TIMES.size), np.uint8) / 256
    return decay(a, b, c) * (1 + float(os.environ.get("NOISE", 0)) * noise)


@pytest.mark.parametrize("noise", [1e-8, 1e-2])
def test_a_model_that_does_not_quite_repeat_itself_lends_its_runs(fit, monkeypatch, noise):
    monkeypatch.setenv("NOISE", str(noise))
    fit(unsteady)
    after = fit(unsteady, c=(0, 1))
    assert len(SHOWN[-1].runs) == 20
    assert same_runs(fit(unsteady, c=(0, 1)), after)


def test_if_the_first_run_fails_the_earlier_runs_give_starts(fit, monkeypatch):
    second_best = fit(unsteady).runs.sort_values("loss").iloc[1]
    monkeypatch.setenv("FAILURES", "1")
    fit(unsteady, c=(0, 1))
    assert (len(SHOWN[-1].runs), len(SHOWN[-1].starts)) == (0, 19)
    assert SHOWN[-1].starts[0].tolist() == [second_best.a, second_best.b, 0.3]


def test_a_study_lost_to_an_outage_does_not_cost_the_warm_start(fit, monkeypatch):
    fit(unsteady)
    monkeypatch.setenv("FAILURES", "1000")
    with pytest.raises(cb.NoFitError):
        fit(unsteady, c=(0, 1))
    monkeypatch.setenv("FAILURES", "0")
    fit(unsteady, c=(0, 1))
    assert len(SHOWN[-1].runs) == 20
