import time

import numpy as np
import pytest

import calibrant as cb
from tests.projects import same_runs

AB = {"a": (0, 10), "b": (0, 10)}


def reaches(a, b):
    """The lower reach depends on the upper one, and not the other way round."""
    return {"upper": [a, 2 * a], "lower": [a + b, a * b]}


OBSERVED = reaches(3.3, 4.4)


def test_each_stage_has_its_budget_and_starts_from_the_one_before():
    stages = [{"name": "sweep", "points": 3}, {"name": "least-squares", "max_runs": 60}]
    result = cb.calibrate(reaches, AB, OBSERVED, method=stages, seed=1)
    first, second = (result.runs[result.runs.stage == stage] for stage in (1, 2))
    assert (len(first), result.method) == (9, "sweep, least-squares")
    assert second.iloc[0][["a", "b"]].tolist() == pytest.approx([5, 5], abs=1)
    assert result.best == pytest.approx({"a": 3.3, "b": 4.4}, rel=1e-4)


def test_upstream_then_downstream():
    stages = [
        {"name": "least-squares", "parameters": ["a"], "targets": ["upper"]},
        {"name": "least-squares", "parameters": ["b"], "targets": ["lower"]},
    ]
    result = cb.calibrate(reaches, AB, OBSERVED, method=stages)
    runs = result.runs
    assert runs[runs.stage == 1].b.unique().tolist() == [5]
    assert runs[runs.stage == 2].a.unique().tolist() == [pytest.approx(3.3, rel=1e-4)]
    assert result.best == pytest.approx({"a": 3.3, "b": 4.4}, rel=1e-4)
    assert result.metrics.target.tolist() == ["lower"]


def test_coarse_to_fine_carries_values_and_takes_the_best_from_the_last_problem():
    def model(k, cells):
        return [k * cells, 1 / cells + 0.01 * cells]  # the coarse grid has the lower loss

    stages = [
        {"name": "sweep", "points": 11, "constants": {"cells": 10}},
        {
            "name": "least-squares",
            "constants": {"cells": 100},
            "carry": lambda before: {"k": before["k"] * before["cells"] / 100},
        },
    ]
    result = cb.calibrate(model, {"k": (0, 10)}, [40, 0], method=stages)
    runs = result.runs
    assert runs[runs.stage == 2].k.iloc[0] == result.best["k"] == pytest.approx(0.4)
    assert runs.groupby("stage").cells.unique().map(list).tolist() == [[10], [100]]
    assert runs.loss.min() < result.loss == pytest.approx(1.01 / np.sqrt(2))


def test_max_runs_caps_all_stages_together_and_extends_them(tmp_path):
    stages = [{"name": "sobol", "max_runs": 10}, {"name": "monte-carlo", "max_runs": 20}]
    options = {"method": stages, "seed": 1}
    for cap, counts in [(6, [6]), (15, [10, 5]), (99, [10, 20])]:
        result = cb.calibrate(reaches, AB, OBSERVED, max_runs=cap, store=tmp_path, **options)
        assert result.runs.groupby("stage").size().tolist() == counts
    assert result.runs.a.is_unique


def test_a_later_stages_better_runs_do_not_move_its_start_on_resuming(tmp_path):
    stages = [{"name": "sobol", "max_runs": 8}, {"name": "cma-es", "max_runs": 40}]
    first, again = (
        cb.calibrate(reaches, AB, OBSERVED, method=stages, store=tmp_path) for _ in range(2)
    )
    assert same_runs(first, again)


def test_a_stage_whose_time_was_spent_gets_no_more_on_resuming(tmp_path):
    def slow(a, b):
        time.sleep(0.02)
        return reaches(a, b)

    stages = [{"name": "monte-carlo", "max_time": 0.3}, {"name": "cma-es", "max_runs": 6}]
    first, again = (
        cb.calibrate(slow, AB, OBSERVED, method=stages, store=tmp_path) for _ in range(2)
    )
    assert same_runs(first, again)


def test_stages_in_a_file_and_the_flag_that_replaces_them(decay):
    decay.write("carry.py", "def halve(values):\n    return {'a': values['a'] / 2}")
    decay.edit("[method]", "[[method]]")
    decay.edit(
        "seed = 1",
        "[[method]]\nname = 'sweep'\npoints = 2\nparameters = ['b']\ncarry = 'carry.py:halve'",
    )
    runs = cb.run(decay.study, workers=1).runs
    assert runs[runs.stage == 2][["a", "b"]].to_numpy().tolist() == [[1, 0], [1, 1]]
    replaced = cb.run(decay.study, workers=1, method="monte-carlo", max_runs=2, fresh=True)
    assert (replaced.method, len(replaced.runs)) == ("monte-carlo", 2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parameters": ["c"]}, 'method 2: parameters: "c" is not a free parameter'),
        ({"targets": ["lowr"]}, 'method 2: targets: .*Did you mean "lower"'),
        ({"constants": {"cells": 2}}, 'method 1.constants: "cells" has no value here'),
        ({"carry": lambda values: {"c": 1}}, 'method 2: carry: "c" is not a parameter'),
        ({"carry": lambda a, b: {}}, "method 2: carry: TypeError.*takes a dict"),
    ],
)
def test_mistakes_in_a_stage_are_named(keys, message):
    with pytest.raises(cb.StudyError, match=message):
        cb.calibrate(
            reaches, AB, OBSERVED, method=["sweep", {"name": "sweep", **keys}], max_runs=2000
        )


def test_one_stages_seed_serves_them_all():
    stages = [{"name": "sobol", "max_runs": 4, "seed": 1}, {"name": "monte-carlo", "max_runs": 4}]
    assert same_runs(*(cb.calibrate(reaches, AB, OBSERVED, method=stages) for _ in range(2)))


def test_a_result_from_before_the_last_stage_says_so():
    result = cb.calibrate(reaches, AB, OBSERVED, method=["sobol", "auto"], max_runs=3)
    assert "Only 1 of the 2 stages" in result.warnings[0]
