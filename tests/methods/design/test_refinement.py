import math

import numpy as np
import pytest
from scipy import stats

import calibrant as cb

DESIGNS = ["sweep", "orthogonal", "monte-carlo", "latin-hypercube", "sobol"]


def bowl(x, k):
    return (x - 0.37) ** 2 + math.log10(k / 3) ** 2


def fit(name, parameters, model=bowl, max_runs=600, **options):
    return cb.calibrate(
        model, parameters, method={"name": name, **options}, max_runs=max_runs, seed=1
    )


@pytest.mark.parametrize("name", DESIGNS)
def test_iterations_close_in_on_the_minimum_for_the_same_budget(name):
    parameters = {"x": (-5, 5), "k": cb.Parameter(1e-3, 1e3, scale="log")}
    assert fit(name, parameters, iterations=6).loss < fit(name, parameters).loss / 100


@pytest.mark.parametrize("name", DESIGNS)
def test_ranges_leave_min_and_max_only_within_limits(name):
    options = {"iterations": 8, "keep": 4, "tolerance": 20, "max_runs": 160}
    for limits, lowest in [(None, 1), ((0.6, 9), 0.6)]:
        runs = fit(name, {"x": cb.Parameter(1, 2, limits=limits), "k": 3}, **options).runs
        assert lowest <= runs.x.min() < lowest + 0.2


def test_the_next_grid_spans_the_kept_points_and_a_margin():
    result = fit("sweep", {"x": (-4, 4), "k": 3}, points=5, iterations=2, keep=2, tolerance=1)
    assert result.runs.x.tolist() == [-4, -2, 0, 2, 4, -0.5, 0.25, 1, 1.75, 2.5]


@pytest.mark.parametrize("name", DESIGNS)
def test_refines_whole_numbers_and_priors_past_failures_and_keeps_choices_open(name):
    def model(x, n, kind):
        return np.nan if x > 4 else (x - 1) ** 2 + abs(n - 61) / 20 + (kind != "c")

    parameters = {
        "x": cb.Parameter(0, 8, prior=stats.gamma(2)),
        "n": cb.Parameter(1, 100, integer=True),
        "kind": cb.Parameter(choices=["a", "b", "c"]),
    }
    result = fit(name, parameters, model, max_runs=900, iterations=5)
    assert result.loss < 0.06
    assert result.runs.kind.tail(150).nunique() == 3
