import hydroeval
import numpy as np
import pytest
from scipy import optimize, special

from calibrant.problem.metrics import METRICS
from calibrant.problem.pairing import Comparison, Observed
from calibrant.problem.parameter import Parameter
from calibrant.problem.problem import Problem
from calibrant.problem.target import Penalty, Target
from calibrant.series import Series

RNG = np.random.default_rng(0)
OBSERVED = RNG.gamma(2, 3, 200)
SIMULATED = 0.9 * OBSERVED + RNG.normal(0, 1.5, 200)
ERROR = SIMULATED - OBSERVED


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("nse", hydroeval.nse(SIMULATED, OBSERVED)),
        ("kge", hydroeval.evaluator(hydroeval.kge, SIMULATED, OBSERVED)[0, 0]),
        ("rmse", hydroeval.rmse(SIMULATED, OBSERVED)),
        ("pbias", -hydroeval.pbias(SIMULATED, OBSERVED)),  # theirs is positive where too low
        ("huber", special.huber(1, ERROR).mean()),
        ("mae", np.linalg.norm(ERROR, 1) / 200),
        ("sse", np.linalg.norm(ERROR) ** 2),
        ("max-error", np.linalg.norm(ERROR, np.inf)),
    ],
)
def test_agrees_with_another_library(name, expected):
    assert METRICS[name].score(SIMULATED, OBSERVED) == pytest.approx(expected, rel=1e-12)


def test_kge_of_the_mean_flow_is_the_published_benchmark():
    mean = np.full(200, OBSERVED.mean())
    assert METRICS["kge"].score(mean, OBSERVED) == pytest.approx(1 - np.sqrt(2), abs=1e-6)


@pytest.mark.parametrize("combine", ["sum", "euclidean", "rms", "taxicab", 3.0])
@pytest.mark.parametrize("name", [name for name, metric in METRICS.items() if metric.weights])
def test_weights_give_the_gradient_of_the_loss(name, combine):
    def target(metric, weight):
        observed = {"": Observed(Series(OBSERVED[:6]), sigma=0.7)}
        return Target(observed, METRICS[metric], Comparison(weight=weight))

    problem = Problem(
        {"x": Parameter(0, 1)},
        targets={"p": target(name, 2.0), "q": target("rmse", 0.5)},
        penalties={"near": Penalty(expression="x", value=1, weight=3)},
        combine=combine,
    )
    outputs = {("", "p"): Series(SIMULATED[:6]), ("", "q"): Series(SIMULATED[6:12])}
    score = problem.score({"x": 0.25}, outputs)
    assert problem.loss_of(score.residuals) == pytest.approx(score.loss)
    slope = optimize.approx_fprime(score.residuals, problem.loss_of, 1e-7)
    assert 2 * problem.weights(score.residuals) * score.residuals == pytest.approx(
        slope, rel=1e-4, abs=1e-5
    )
