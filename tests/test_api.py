import doctest
import inspect
import pickle
import random
import re
import traceback

import numpy as np
import pandas as pd
import pytest

import calibrant as cb
from tests.projects import same_runs

FIVE = {"name": "sweep", "points": 5}


@pytest.mark.parametrize("name", ["calibrate", "Evaluator", "NoFitError", "Result"])
def test_docstring_examples_run(name):
    outcome = doctest.testmod(inspect.getmodule(getattr(cb, name)))
    assert outcome.attempted
    assert not outcome.failed


def test_every_public_name_loads():
    assert all(getattr(cb, name).__name__ == name for name in cb.__all__)


def test_prints_nothing_and_writes_nothing(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    cb.calibrate(lambda x: x, {"x": (0, 1)}, 0.5, max_runs=20)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_a_parameter_may_be_named_like_a_column():
    result = cb.calibrate(
        lambda loss, weight: 2 * loss + weight, {"loss": (1, 2), "weight": (0, 1)}, method=FIVE
    )
    assert result.best == {"loss": 1, "weight": 0}
    assert result.runs.loc[1, ["loss_", "weight_", "loss"]].tolist() == [1, 0, 2]


def test_a_data_frame_gives_one_target_a_column():
    observed = pd.DataFrame(
        {"p": [1, 2], "q": [2, 4]}, index=pd.to_datetime(["2020-01-01", "2020-01-03"])
    )
    days = pd.date_range("2020-01-01", periods=3)

    def model(k):
        return pd.DataFrame({"q": [k, 0, 2 * k], "p": [1, 0, 2], "note": "text"}, index=days)

    result = cb.calibrate(model, {"k": (0, 4)}, observed, method=FIVE)
    assert (result.best, result.loss) == ({"k": 2}, 0)


def test_load_gives_what_calibrate_gave(tmp_path):
    def worst(simulated, observed):
        return np.abs(simulated - observed).max()

    made = cb.calibrate(
        lambda x: [x, x],
        {"x": (0, 4)},
        [1, 3],
        metric=worst,
        method=FIVE,
        store=tmp_path / "a/runs.db",
    )
    for loaded in (cb.load(tmp_path / "a/runs.db"), cb.load(tmp_path / "a")):
        assert loaded.to_dict() == made.to_dict()
        assert same_runs(loaded, made)
        assert loaded.pairs.equals(made.pairs)


def test_a_result_can_be_sent_to_another_process():
    result = cb.calibrate(lambda x: [x, x], {"x": (0, 4)}, [1, 3], metric="nse", method=FIVE)
    copy = pickle.loads(pickle.dumps(result))
    assert same_runs(copy, result)
    assert repr(copy) == repr(result)


def test_an_interruption_hands_over_the_runs_so_far():
    def model(x):
        if x == 3:
            raise KeyboardInterrupt
        return -x

    with pytest.raises(KeyboardInterrupt) as caught:
        cb.calibrate(model, {"x": (0, 4)}, method=FIVE)
    assert (caught.value.result.best, caught.value.result.stopped) == ({"x": 2}, "interrupted")


def test_a_bug_in_the_function_is_shown_with_its_line():
    def model(x):
        return x.no_such_thing

    with pytest.raises(cb.NoFitError, match=r"return x\.no_such_thing"):
        cb.calibrate(model, {"x": (0, 4)}, method=FIVE)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"parameters": {"x": (2, 1)}}, r"parameters\.x: min \(2\) is above max"),
        ({"parameters": {"xx": (0, 1)}}, 'takes "x".*Did you mean "xx"'),
        ({"parameters": {"x": (0, 1), "y": (0, 1)}}, r"parameters\.y: nothing uses it"),
        ({"parameters": [(0, 1)]}, "give a dict by the names"),
        ({"parameters": {"x": range(5)}}, "integer=True"),
        ({"parameters": {"x": (0, 1), "rng": np.random.default_rng()}}, "leave it out"),
        ({"model": lambda p: p, "parameters": {"a": (0, 1), "b": 2}}, r"write \*\*p"),
        ({"model": type("Village", (), {})}, "Village is a class"),
        ({"model": [1.0]}, "not what it returns"),
        ({"model": lambda x: {"a": x, "b": x}}, "each key or column of observed"),
        ({"store": True}, "name of a file"),
        ({"method": "cmaes"}, 'Did you mean "cma-es"'),
        ({"max_runs": 0}, "max_runs: 0 does not fit"),
        ({"workers": 0}, "workers"),
        ({"observed": {"flow": 1, "stage": 2}}, "returns one array"),
        ({"observed": ["high"]}, "not real numbers"),
        ({"sigma": [1, 2]}, "2 values for 1 observations"),
        ({"metric": "nse"}, "needs observations that vary"),
    ],
)
def test_mistakes_in_arguments_are_named(keywords, message):
    given = {"model": lambda x: x, "parameters": {"x": (0, 1)}, "observed": 1}
    with pytest.raises(cb.StudyError, match=message):
        cb.calibrate(**given | keywords)


@pytest.mark.parametrize(
    ("name", "hint"),
    [("maxruns", 'mean "max_runs"'), ("n_jobs", 'mean "workers"'), ("population", "method={")],
)
def test_an_unknown_argument_gets_a_hint(name, hint):
    with pytest.raises(TypeError, match=hint):
        cb.calibrate(lambda x: x, {"x": (0, 1)}, **{name: 5})


def test_a_count_that_is_not_declared_whole_gets_a_hint():
    with pytest.raises(cb.NoFitError, match="integer=True"):
        cb.calibrate(lambda size: len(range(size)), {"size": (1, 5)}, method=FIVE)


def test_a_mistake_shows_no_frames_of_calibrant_but_those_of_the_user():
    def carry(values):
        return values["typo"]

    with pytest.raises(cb.StudyError) as caught:
        cb.calibrate(lambda x: x, {"x": (0, 1)}, method="cmaes")
    assert "".join(traceback.format_exception(caught.value)).count('  File "') == 1
    with pytest.raises(cb.StudyError) as caught:
        cb.calibrate(lambda x: x, {"x": (0, 1)}, method=[FIVE, FIVE | {"carry": carry}])
    assert 'return values["typo"]' in "".join(traceback.format_exception(caught.value))


RNG = np.random.default_rng(1)


@pytest.mark.parametrize(
    ("model", "keys", "draw"),
    [
        (lambda x: x + random.random(), {}, "random.random"),
        (lambda x: np.random.default_rng().normal(x), {}, "np.random.default_rng"),
        (lambda x: [RNG.normal(x) for _ in "a"], {}, "RNG.normal"),
        (lambda x: np.random.default_rng(1).normal(x), {}, None),
        (lambda x: RNG.normal(x), {"stochastic": False}, None),
        (lambda x, rng: rng.normal(x), {}, None),
    ],
)
def test_undeclared_randomness_is_noticed(model, keys, draw):
    result = cb.calibrate(model, {"x": (0, 1)}, method=FIVE, **keys)
    found = [re.search(r"random numbers \((.*?)\)", each) for each in result.warnings]
    assert [each[1] for each in found if each] == ([draw] if draw else [])
