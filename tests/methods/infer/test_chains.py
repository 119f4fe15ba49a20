import warnings

import numpy as np
import pytest
from scipy import stats

import calibrant as cb
from calibrant.numerics import mcmc_diagnostics
from tests import epidemics

both = pytest.mark.parametrize("method", ["metropolis", "de-mc"])
X = np.linspace(0, 1, 12)
Y = 1 + 2 * X + np.random.default_rng(3).normal(0, 0.3, X.size)


def check_against(reference, samples):
    for name, (mean, sd) in reference.items():
        assert samples[name].mean() == pytest.approx(mean, abs=0.1 * sd)
        assert samples[name].std() == pytest.approx(sd, rel=0.1)


def test_influenza_matches_grid_integration(shared):
    arguments, reference = epidemics.influenza(shared / "data/epidemic")
    check_against(reference, cb.calibrate(**arguments, method="metropolis", seed=1).samples)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "method", "runs"),
    [
        (epidemics.influenza, "de-mc", 30_000),
        (epidemics.lynx_hare, "metropolis", 30_000),
        (epidemics.lynx_hare, "de-mc", 100_000),
    ],
)
def test_published_posteriors_are_matched(shared, case, method, runs):
    arguments, reference = case(shared / "data/epidemic")
    check_against(
        reference, cb.calibrate(**arguments, method=method, max_runs=runs, seed=1).samples
    )


def test_with_no_likelihood_or_sigma_a_line_has_students_posterior():
    parameters = {"a": (-10, 10), "b": (-10, 10)}
    result = cb.calibrate(lambda a, b: a + b * X, parameters, Y, method="metropolis", seed=1)
    fit = stats.linregress(X, Y)
    exact = stats.t(X.size - 2, fit.slope, fit.stderr)
    assert stats.kstest(result.samples.b, exact.cdf).statistic < 0.04
    assert "unknown spread" in result.to_dict()["plan"]


@both
def test_separate_modes_get_their_weights(method):
    prior = stats.norm(0.3, 1)
    result = cb.calibrate(lambda x: x**2, {"x": prior}, 1.0, sigma=0.05, method=method, seed=1)
    share = prior.pdf(1) / (prior.pdf(1) + prior.pdf(-1))
    assert (result.samples.x > 0).mean() == pytest.approx(share, abs=0.08)


@both
def test_whole_numbers_choices_and_constraints_follow_an_exact_sum(method):
    shift = {"low": 0, "high": 1.5}
    result = cb.calibrate(
        lambda n, kind: n + shift[kind],
        {"n": stats.poisson(3), "kind": cb.Parameter(choices=list(shift))},
        5.0,
        sigma=1.5,
        constraints="n != 4",
        method={"name": method, "steps": 1200},
        seed=1,
    )
    n = np.delete(np.arange(20), 4)
    exact = stats.poisson(3).pmf(n) * stats.norm(5, 1.5).pdf(n + np.array([[0], [1.5]]))
    exact /= exact.sum()
    assert (result.samples.kind == "high").mean() == pytest.approx(exact[1].sum(), abs=0.07)
    assert result.samples.n.mean() == pytest.approx(exact.sum(axis=0) @ n, abs=0.2)


def test_data_can_pull_far_into_the_tail_of_a_prior():
    result = cb.calibrate(
        lambda x: x, {"x": stats.norm()}, 20.0, sigma=1, method="metropolis", max_runs=1500, seed=1
    )
    assert result.samples.x.mean() == pytest.approx(10, abs=0.1)
    assert result.samples.x.std() == pytest.approx(np.sqrt(0.5), rel=0.12)


def test_a_bare_number_is_minus_the_log_likelihood_and_the_random_walk_alone_samples_it():
    method = {"name": "metropolis", "jumps": False, "chains": 2, "steps": 1500, "burn_in": 300}
    result = cb.calibrate(lambda x: abs(x - 2), {"x": (-20, 20)}, method=method, seed=1)
    assert result.samples.index.levshape == (2, 1200)
    assert stats.kstest(result.samples.x, stats.laplace(2).cdf).statistic < 0.08


def test_too_few_observations_for_their_own_spread_are_refused():
    with pytest.raises(cb.StudyError, match=r"too few observations \(1\).*Give the target a sigma"):
        cb.calibrate(lambda x: x, {"x": (0, 5)}, 1.0, method="metropolis")


def test_a_stage_starts_from_the_samples_of_the_one_before():
    class Peek(cb.Method):
        def search(self, problem, evaluator, rng):
            evaluator.map(problem.starts[:200])

    stages = [
        {"name": "metropolis", "max_runs": 800},
        {"name": "de-mc", "max_runs": 1, "carry": lambda values: {"x": 2 * values["x"]}},
    ]
    first = cb.calibrate(lambda x: x, {"x": (0, 9)}, 2.0, sigma=0.1, method=stages, seed=1)
    assert 3 < first.runs.x.iloc[-1] < 5
    stages[1] = Peek(max_runs=200)
    calls = []
    cb.calibrate(
        lambda x, rng: calls.append(x) or x, {"x": (0, 9)}, 2.0, sigma=0.1, method=stages, seed=1
    )
    assert np.std(calls[800:]) == pytest.approx(0.1, rel=0.3)


def test_arviz_takes_the_chains_and_agrees_on_r_hat_and_effective_sample_size():
    parameters = {"a": (-10, 10), "b": (-10, 10), "chain": cb.Parameter(expression="a + b")}
    result = cb.calibrate(
        lambda a, b: a + b * X, parameters, Y, method="de-mc", max_runs=1500, seed=1
    )
    with warnings.catch_warnings(action="ignore"):
        arviz, data = pytest.importorskip("arviz"), result.to_arviz()
    for name in ("a", "chain_"):
        draws = result.samples[name].unstack().to_numpy()
        assert (data.posterior[name].to_numpy() == draws).all()
        assert mcmc_diagnostics.r_hat(draws) == pytest.approx(float(arviz.rhat(data)[name]))
        assert mcmc_diagnostics.effective_size(draws) == pytest.approx(
            float(arviz.ess(data)[name]), rel=0.05
        )
