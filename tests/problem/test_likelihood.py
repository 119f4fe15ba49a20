import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import calibrant as cb
from calibrant.problem.likelihood import LIKELIHOODS
from calibrant.problem.pairing import Comparison, Observed, Pairing
from calibrant.series import Series

T = np.arange(1.0, 13)
MEAN = 20 * np.exp(-0.2 * T)
COUNTS = np.array([19, 11, 12, 7, 9, 4, 6, 3, 5, 2, 1, 2.0])
WEIGHTS = np.linspace(0.5, 2, T.size)


def log_likelihood(likelihood, observed=COUNTS, simulated=MEAN, **keys):
    """At the one point of a sweep, from the deviance."""
    result = cb.calibrate(
        lambda a: a * simulated,
        {"a": cb.Parameter(0.5, 1.5, start=1), "s": 0.4},
        observed,
        likelihood=likelihood,
        method="least-squares",
        max_runs=1,
        **keys,
    )
    return -result.loss / 2


def ar1(times, sigma, rho):
    return sigma**2 * rho ** np.abs(times[:, None] - times)


@pytest.mark.parametrize(
    ("likelihood", "keys", "expected"),
    [
        ("normal", {"sigma": 1}, stats.norm(MEAN, 1)),
        ("normal", {"sigma": WEIGHTS}, stats.norm(MEAN, WEIGHTS)),
        ("normal", {"sigma": "s"}, stats.norm(MEAN, 0.4)),
        ("normal", {}, stats.norm(MEAN, np.sqrt(np.mean((COUNTS - MEAN) ** 2)))),
        ({"name": "normal", "sigma": "2 * s"}, {"sigma": WEIGHTS}, stats.norm(MEAN, 0.8 * WEIGHTS)),
        ({"name": "normal", "sigma": 1, "relative": "s"}, {}, stats.norm(MEAN, 1 + 0.4 * MEAN)),
        ({"name": "normal", "relative": 0.1}, {}, stats.norm(MEAN, 0.1 * MEAN)),
        ("lognormal", {"sigma": 0.3}, stats.lognorm(0.3, scale=MEAN)),
        ({"name": "student-t", "df": 3}, {"sigma": 2}, stats.t(3, MEAN, 2)),
        ("poisson", {}, stats.poisson(MEAN)),
        ({"name": "negative-binomial", "size": "1 / s"}, {}, stats.nbinom(2.5, 2.5 / (2.5 + MEAN))),
        ("exponential", {}, stats.expon(scale=MEAN)),
        (lambda sim, obs, s: stats.laplace(sim, s).logpdf(obs), {}, stats.laplace(MEAN, 0.4)),
        *(
            (
                {"name": "ar1", "sigma": 2, "rho": rho},
                {},
                stats.multivariate_normal(MEAN, ar1(np.arange(12), 2, rho)),
            )
            for rho in (0.7, 0, -0.5)
        ),
    ],
)
def test_matches_scipy(likelihood, keys, expected):
    density = getattr(expected, "logpdf", None) or expected.logpmf
    assert log_likelihood(likelihood, **keys) == pytest.approx(np.sum(density(COUNTS)))


def test_ar1_decays_across_gaps_and_restarts_at_each_well():
    days = np.array([1, 2, 3, 7, 8, 9])
    index = pd.MultiIndex.from_product([days, ["north", "south"]], names=["day", "well"])
    expected = sum(
        stats.multivariate_normal(MEAN[i::2], ar1(days, 2, 0.6)).logpdf(COUNTS[i::2])
        for i in (0, 1)
    )
    observed, simulated = pd.Series(COUNTS, index), pd.Series(MEAN, index)
    found = log_likelihood({"name": "ar1", "sigma": 2, "rho": 0.6}, observed, simulated)
    assert found == pytest.approx(expected)


def test_ar1_profiles_out_an_unknown_sigma():
    def minus(sigma):
        return -stats.multivariate_normal(MEAN, ar1(np.arange(12), sigma, 0.4)).logpdf(COUNTS)

    best = optimize.minimize_scalar(minus, bounds=(0.1, 10))
    assert log_likelihood({"name": "ar1", "rho": 0.4}) == pytest.approx(-best.fun)


def test_an_optimiser_finds_the_maximum_likelihood_values_and_sigma():
    parameters = {"level": (0, 20), "s": (0.1, 20)}
    result = cb.calibrate(lambda level: np.full(12, level), parameters, COUNTS, sigma="s", seed=1)
    assert result.best == pytest.approx({"level": COUNTS.mean(), "s": COUNTS.std()}, rel=1e-3)


def test_under_another_metric_an_optimiser_leaves_sigma_alone():
    parameters = {"level": (0, 20), "s": (0.1, 20)}
    result = cb.calibrate(
        lambda level: np.full(12, level), parameters, COUNTS, sigma="s", metric="rmse", seed=1
    )
    assert result.runs.s.nunique() == 1
    assert result.loss == pytest.approx(COUNTS.std())


def test_a_store_shows_the_deviance_in_validation(tmp_path):
    cb.calibrate(
        lambda a: a * MEAN,
        {"a": (0.5, 2)},
        COUNTS,
        likelihood="poisson",
        targets={"y": {"validate": [9, 12]}},
        store=tmp_path / "runs.db",
        seed=1,
    )
    loaded = cb.load(tmp_path / "runs.db")
    factor = COUNTS[:8].sum() / MEAN[:8].sum()
    assert loaded.best["a"] == pytest.approx(factor, rel=1e-4)
    expected = -2 * stats.poisson(factor * MEAN[8:]).logpmf(COUNTS[8:]).sum()
    assert loaded.metrics.value[1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("likelihood", "keys", "message"),
    [
        ("poison", {}, r'value.likelihood: there is no likelihood "poison".*mean "poisson"'),
        ("poisson", {"observed": COUNTS + 0.5}, "at 1 is 19.5, .* a count"),
        ("lognormal", {"observed": COUNTS - 1}, "at 11 is 0, .* above 0"),
        ("student-t", {}, "student-t needs sigma"),
        ("negative-binomial", {}, 'the key "size" is missing'),
        ({"name": "normal", "sigma": "sd"}, {}, 'uses "sd", which is not a parameter'),
        ({"name": "normal", "sigma": 0}, {}, "sigma is 0. It must be above 0"),
        ({"name": "ar1", "rho": "a"}, {}, "rho cannot go beyond 1, and a may. Give a max = 1"),
        (lambda sim, obs, noise: 0, {}, 'takes "noise", which is not a parameter'),
        ("normal", {"loss": {"combine": "rms"}}, "deviances add up"),
    ],
)
def test_a_mistake_is_named(likelihood, keys, message):
    with pytest.raises(cb.StudyError, match=message):
        log_likelihood(likelihood, **keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"name": "normal"},
        {"name": "normal", "sigma": "s", "relative": 0.1},
        {"name": "lognormal", "sigma": "s"},
        {"name": "student-t", "sigma": 2.0, "df": "10 * s"},
        {"name": "ar1", "rho": "s - 0.5"},
        {"name": "ar1", "rho": 0.4, "sigma": "s"},
        {"name": "poisson"},
        {"name": "negative-binomial", "size": "1 / s"},
        {"name": "exponential"},
    ],
    ids=str,
)
def test_many_simulations_at_once_have_each_one_s_log_density(keys):
    likelihood = LIKELIHOODS[keys["name"]](**{k: v for k, v in keys.items() if k != "name"})
    observed = Series(np.array([3.0, 5, 4, 9]), (np.array([0.0, 1, 2, 5]),), ("t",))
    pairs = Pairing(Observed(observed), Comparison(), "calibrate", factor=1.0, missing=())
    simulated = np.random.default_rng(0).uniform(2, 9, (4, 4))
    values = [{"s": s} for s in (0.2, 0.9, 1.7, -1.0)]
    each = [likelihood.log_density(pairs, *row) for row in zip(simulated, values, strict=True)]
    assert likelihood.log_densities(pairs, simulated, values) == pytest.approx(each, rel=1e-12)
