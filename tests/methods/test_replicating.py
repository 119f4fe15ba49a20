import numpy as np
import pytest
from scipy import stats

import calibrant as cb
from calibrant.methods import find_method, method_names
from calibrant.methods._replicating import interval
from calibrant.methods.optimise._optimiser import Optimiser

OPTIMISERS = [name for name in method_names() if issubclass(find_method(name), Optimiser)]


@pytest.mark.parametrize("method", OPTIMISERS)
def test_the_best_of_a_stochastic_model_is_confirmed_by_independent_replications(method):
    def model(x, rng):
        return [x + rng.normal(0, 0.3), 1 + rng.normal(0, 0.3)]

    result = cb.calibrate(
        model, {"x": (-3, 3)}, [1, 0], metric="sse", method=method, max_runs=500, seed=1
    )
    expected = (result.best["x"] - 1) ** 2 + 1 + 2 * 0.3**2
    lower, upper = result.loss_interval
    assert abs(result.loss - expected) < upper - lower < 0.6
    assert result.runs.loss.min() < lower
    fresh = result.runs.tail(result.to_dict()["replications"])
    assert (set(fresh.x), fresh.loss.mean()) == ({result.best["x"]}, pytest.approx(result.loss))
    assert result.metrics.value[0] == pytest.approx(result.loss)


def test_a_point_with_one_low_sampled_loss_does_not_win():
    def model(x, rng):
        return rng.normal(1, 2) if x > 0.5 else rng.normal(0, 0.1)

    result = cb.calibrate(model, {"x": (0, 1)}, method="dds", max_runs=60, seed=1)
    assert result.runs.x[result.runs.loss.idxmin()] > 0.5
    assert result.loss > result.runs.loss.min() + 1


def test_a_design_warns_of_selection_bias():
    result = cb.calibrate(lambda x, rng: rng.normal(), {"x": (0, 1)}, method="sobol", max_runs=20)
    assert result.loss_interval is None
    assert any("selection bias" in warning for warning in result.warnings)


@pytest.mark.parametrize("statistic", ["mean", "median", 0.8])
def test_intervals_cover_nine_times_in_ten(statistic):
    noise = stats.gamma(4)
    truth = {"mean": noise.mean(), "median": noise.median(), 0.8: noise.ppf(0.8)}[statistic]
    lower, upper = interval(noise.rvs((25, 4000), np.random.default_rng(0)), statistic)
    assert ((lower < truth) & (truth < upper)).mean() == pytest.approx(0.9, abs=0.03)
