import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import calibrant as cb

SQUARE = {"x": (0, 1), "y": (0, 1)}


def points(method, parameters=SQUARE, **keywords):
    result = cb.calibrate(lambda **values: 1.0, parameters, method=method, seed=2, **keywords)
    return result.runs[list(parameters)]


def test_sweep_takes_every_combination_first_parameter_fastest():
    parameters = {
        "x": (0, 1),
        "k": cb.Parameter(1, 100, scale="log"),
        "n": cb.Parameter(1, 2, integer=True),
        "c": cb.Parameter(choices=["p", "q"]),
    }
    runs = points({"name": "sweep", "points": {"x": 2, "k": 3, "n": 5}}, parameters)
    expected = [row[::-1] for row in itertools.product("pq", [1, 2], [1, 10, 100], [0, 1])]
    assert list(runs.itertuples(index=False, name=None)) == expected


def test_sweep_fits_its_grid_to_the_budget():
    assert points("sweep", max_runs=30).nunique().tolist() == [5, 5]


def test_sweep_goes_on_past_a_first_corner_that_fails():
    def model(x, y):
        return x + y if y > 0.5 else np.nan

    runs = cb.calibrate(model, SQUARE, method={"name": "sweep", "points": 20}).runs
    assert len(runs.drop_duplicates(["x", "y"])) == len(runs) == 400
    assert (runs.status == "ok").sum() == 200


def test_sweep_past_the_limit_is_refused_at_once():
    with pytest.raises(cb.StudyError, match=r"10\^40 points, over the limit"):
        points({"name": "sweep", "points": 100}, {f"p{i}": (0, 1) for i in range(20)})


def test_orthogonal_puts_one_point_in_each_cell():
    runs = points({"name": "orthogonal", "points": {"x": 4, "y": 5}})
    assert len({(int(x * 4), int(y * 5)) for x, y in runs.to_numpy()}) == len(runs) == 20
    assert runs.x.is_unique


def test_latin_hypercube_fills_each_slice_once():
    runs = points("latin-hypercube", max_runs=1500)
    for name in SQUARE:
        assert sorted((runs[name] * 1500).astype(int)) == list(range(1500))
    assert abs(runs.x.corr(runs.y)) < 0.1


def test_sobol_is_more_even_than_monte_carlo():
    even, plain = (qmc.discrepancy(points(m, max_runs=256)) for m in ("sobol", "monte-carlo"))
    assert even < plain / 20


@pytest.mark.parametrize("method", ["monte-carlo", "latin-hypercube", "sobol"])
def test_draws_follow_the_priors(method):
    parameters = {
        "free": stats.gamma(2, scale=1.5),
        "cut": cb.Parameter(0, 1, prior=stats.norm()),
        "log": cb.Parameter(0.01, 100, scale="log"),
        "count": stats.poisson(3),
        "whole": cb.Parameter(1, 4, integer=True),
    }
    runs = points(method, parameters, max_runs=2000)
    assert stats.kstest(runs.free, stats.gamma(2, scale=1.5).cdf).pvalue > 0.01
    assert stats.kstest(runs.cut, stats.truncnorm(0, 1).cdf).pvalue > 0.01
    assert stats.kstest(runs.log, stats.loguniform(0.01, 100).cdf).pvalue > 0.01
    assert runs["count"].mean() == pytest.approx(3, abs=0.15)
    assert runs.whole.value_counts(normalize=True).tolist() == pytest.approx([0.25] * 4, abs=0.03)


def test_refused_points_are_free():
    assert len(points("monte-carlo", max_runs=100, constraints="x + y < 0.5")) == 100
