import doctest
import pickle

import numpy as np
import pandas as pd
import pytest

import calibrant as cb
from calibrant import api
from tests.projects import same_runs

FIVE = {"name": "sweep", "points": 5}


def test_docstring_examples_run():
    outcome = doctest.testmod(api)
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
    with pytest.raises(cb.StudyError, match=message):
        cb.calibrate(lambda x: x, **{"parameters": {"x": (0, 1)}, "observed": 1} | keywords)


def test_a_misspelt_argument_gets_the_nearest():
    with pytest.raises(TypeError, match='Did you mean "max_runs"'):
        cb.calibrate(lambda x: x, {"x": (0, 1)}, maxruns=5)
