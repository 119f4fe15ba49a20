"""What every registered method must do. A new method gets these tests by being registered."""

import math
import random
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import calibrant as cb
from calibrant.methods import find_method, method_names
from tests.projects import Project, same_runs

pytestmark = pytest.mark.parametrize("method", method_names())

T = np.linspace(0, 4, 9)
PARAMETERS = {"a": (0, 5), "b": cb.Parameter(0.01, 3, scale="log")}
OBSERVED = 2 * np.exp(-0.5 * T) + 0.02 * np.cos(7 * T)

STUDY = """
[model]
function = "model.py:decay"
[parameters]
a = {{ min = 0, max = 5 }}
b = {{ min = 0.01, max = 3, scale = "log" }}
c = {{ min = -1, max = 1 }}
[targets.y]
observed = [2.1, 1.2, 0.8, 0.4, 0.3, 0.1]
[method]
name = "{method}"
max_runs = 70
seed = 3
"""
MODEL = """
import math, os, signal, time

def decay(a, b, c, run):
    with open("calls.log", "a") as log:
        log.write(f"{run}\\n")
    if os.environ.get("KILL_AT") == str(run):
        time.sleep(0.05)  # so that later runs finish first, where there are other workers
        os.kill(os.getppid() if os.environ["WORKERS"] != "1" else os.getpid(), signal.SIGKILL)
    if run % 11 == 0:
        raise RuntimeError("diverged")
    return [a * math.exp(-b * t) + c for t in range(6)]
"""


def depends_on(method):
    return find_method(method).depends_on


def decay(a, b):
    return a * np.exp(-b * T)


def fit(method, model=decay, parameters=PARAMETERS, **keywords):
    keywords = {"max_runs": 120, "seed": 1} | keywords
    return cb.calibrate(model, parameters, OBSERVED, method=method, **keywords)


def test_is_described(method):
    kind = find_method(method)
    assert kind.title() == method
    assert "pick it" in " ".join(kind.__doc__.lower().split())
    assert all(field.description for field in kind.model_fields.values())


def test_respects_bounds_integers_choices_constants_and_constraints(method):
    seen = []

    def model(a, b, n, shape, k, ratio, delay):
        seen.append((a, b, n, shape, k, ratio, delay))
        return decay(a, b) + 0.01 * (n + delay) + (shape == "flat")

    parameters = PARAMETERS | {
        "n": cb.Parameter(1, 6, integer=True),
        "shape": cb.Parameter(choices=["flat", "steep"]),
        "k": 7,
        "ratio": cb.Parameter(expression="a / b"),
        "delay": cb.Parameter(0.5, 3, prior=stats.gamma(2)),
    }
    result = fit(method, model, parameters, constraints=["ratio >= 1", "a < 4.5"], max_runs=200)
    assert len(seen) >= 4
    for a, b, n, shape, k, ratio, delay in seen:
        assert 0 <= a < 4.5
        assert 0.01 <= b <= 3
        assert type(n) is int
        assert 1 <= n <= 6
        assert shape in ("flat", "steep")
        assert k == 7
        assert ratio == a / b >= 1
        assert 0.5 <= delay <= 3
    assert len(set(seen)) == len(seen) == len(result.runs)


@pytest.mark.parametrize("budget", [1, 7, 45])
def test_keeps_the_budget(method, budget):
    calls = []
    result = fit(method, lambda a, b: calls.append(a) or decay(a, b), max_runs=budget)
    assert 1 <= len(calls) == len(result.runs) <= budget


def test_improves_on_its_first_runs_and_reports_the_best(method):
    result = fit(method, max_runs=400)
    assert result.loss == result.runs.loss.min() < 0.4
    assert result.loss == pytest.approx(math.sqrt(np.mean((decay(**result.best) - OBSERVED) ** 2)))


def test_survives_failures_and_gives_them_no_loss(method):
    def model(a, b):
        if 2.4 < a < 3.4:  # the middle, where local searches begin
            raise RuntimeError("diverged")
        return decay(a, b) * (np.nan if b > 1.5 else 1)

    result = fit(method, model, max_runs=400)
    runs = result.runs
    bad = runs.a.between(2.4, 3.4, inclusive="neither") | (runs.b > 1.5)
    assert (bad == (runs.status == "failed")).all()
    assert (bad == runs.loss.isna()).all()
    assert result.loss < 0.5


def test_gives_up_early_on_a_model_that_never_works(method):
    with pytest.raises(cb.NoFitError, match="ZeroDivisionError") as caught:
        fit(method, lambda a, b: 1 / 0, max_runs=2000)
    assert len(caught.value.result.runs) < 100


def test_ends_when_nothing_new_is_left_to_run(method, monkeypatch):
    monkeypatch.setattr("calibrant.engine.evaluator.MOST_FREE_POINTS", 1000)  # only to end sooner
    parameters = {"a": cb.Parameter(1, 3, integer=True), "b": cb.Parameter(choices=[0.5, 1.0])}
    assert len(fit(method, parameters=parameters, max_runs=500).runs) <= 6


def test_stops_at_the_threshold(method):
    result = fit(method, threshold=0.5, max_runs=400)
    assert result.stopped == "threshold"
    assert (result.runs.loss <= 0.5).tolist() == [False] * (len(result.runs) - 1) + [True]


def test_same_seed_gives_the_same_runs_and_leaves_global_state_alone(method):
    def noisy(a, b, rng):
        return decay(a, b) + rng.normal(0, 0.01, T.size)

    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    first = fit(method, noisy, seed=None)
    assert same_runs(first, fit(method, noisy, seed=first.seed))
    assert not same_runs(first, fit(method, noisy, seed=first.seed + 1))
    assert first.runs.seed.is_unique
    assert before == (random.getstate(), np.random.get_state()[1].tolist())  # noqa: NPY002


def test_gives_the_same_runs_again_on_several_workers(method):
    def on(workers):
        with ThreadPoolExecutor(workers) as pool:
            return fit(method, executor=pool, max_runs=50).runs.drop(columns="seconds")

    runs, again = on(3), on(3 if depends_on(method) == "workers" else 1)
    # Of some, only the first population is chosen before any run finishes.
    size = find_method(method)().population if depends_on(method) == "order" else None
    assert runs[:size].equals(again[:size])


def test_a_larger_budget_extends_and_repeats_nothing(method, tmp_path):
    calls = []

    def model(a, b):
        calls.append((a, b))
        return decay(a, b)

    options = {"name": method} | (
        {"points": 9} if "points" in find_method(method).model_fields else {}
    )
    first = fit(options, model, max_runs=12, store=tmp_path / "runs.db")
    second = fit(options, model, max_runs=60, store=tmp_path / "runs.db")
    third = fit(options, model, max_runs=60, store=tmp_path / "runs.db")
    assert len(first.runs) < len(second.runs) == len(calls) == len(set(calls)) <= 60
    assert second.runs.a[: len(first.runs)].equals(first.runs.a)
    assert third.runs.equals(second.runs)


def test_resumes_after_sigkill_as_if_unbroken(method, tmp_path):
    for workers in (1, 2) if depends_on(method) == "order" else (2,):
        kill_and_resume(method, workers, tmp_path / str(workers))


def kill_and_resume(method, workers, tmp_path):
    whole, broken = Project(tmp_path / "whole"), Project(tmp_path / "broken")
    for project in (whole, broken):
        project.write("study.toml", STUDY.format(method=method))
        project.write("model.py", MODEL)
    others = workers if depends_on(method) else 1  # which starts no processes
    expected = cb.run(whole.study, workers=others)
    moment = {"KILL_AT": str(len(expected.runs) * 2 // 3), "WORKERS": str(workers)}
    assert broken.run_apart(moment, workers=workers) == -signal.SIGKILL
    if depends_on(method) == "order" and workers > 1:  # no two such studies need be alike
        kept = cb.load(broken.results / "runs.db").runs
        resumed = cb.run(broken.study, workers=workers)
        assert resumed.runs.loc[kept.index].equals(kept)
        assert resumed.runs.index.tolist() == list(range(1, len(resumed.runs) + 1))
        assert resumed.stopped == expected.stopped
        assert 1 <= broken.calls - len(resumed.runs) <= workers
        return
    resumed = cb.run(broken.study, workers=others)
    assert same_runs(resumed, expected)
    assert resumed.to_dict() == expected.to_dict()
    assert 1 <= broken.calls - whole.calls <= workers
