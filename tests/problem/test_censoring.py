"""One-sided observations: censored values, and a target's `limit`."""

import numpy as np
import pytest
from scipy import optimize, stats

import calibrant as cb
from calibrant.problem.likelihood import LIKELIHOODS
from calibrant.problem.pairing import Comparison, Observed, Pairing
from calibrant.series import ABOVE, AT_LEAST, AT_MOST, BELOW, Series

OBSERVED = np.array([4.0, 7, 2, 5, 3, 9, 6])
SIMULATED = np.array([4.5, 6.1, 2.2, 4.0, 3.5, 8.0, 7.5])
SIDES = np.array([0, 0, 0, BELOW, AT_MOST, ABOVE, AT_LEAST], np.int8)


def log_likelihood(name, simulated=SIMULATED, **keys):
    observed = Observed(Series(OBSERVED, censoring=SIDES))
    pairs = Pairing(observed, Comparison(), "calibrate", factor=1, missing=())
    return LIKELIHOODS[name](**keys).log_density(pairs, simulated, {})


def by_scipy(errors):
    parts = errors.logpdf(OBSERVED), errors.logcdf(OBSERVED), errors.logsf(OBSERVED)
    return np.select([SIDES == 0, SIDES < 0, SIDES > 0], parts).sum()


@pytest.mark.parametrize(
    ("name", "keys", "errors"),
    [
        ("normal", {"sigma": 0.7}, stats.norm(SIMULATED, 0.7)),
        ("normal", {"relative": 0.2}, stats.norm(SIMULATED, 0.2 * SIMULATED)),
        ("lognormal", {"sigma": 0.3}, stats.lognorm(0.3, scale=SIMULATED)),
        ("student-t", {"sigma": 0.7, "df": 3}, stats.t(3, SIMULATED, 0.7)),
        ("exponential", {}, stats.expon(scale=SIMULATED)),
    ],
)
def test_a_limit_gives_the_probability_of_its_side(name, keys, errors):
    assert log_likelihood(name, **keys) == pytest.approx(by_scipy(errors))


@pytest.mark.parametrize(
    ("name", "keys", "counts"),
    [
        ("poisson", {}, stats.poisson(SIMULATED)),
        ("negative-binomial", {"size": 3}, stats.nbinom(3, 3 / (3 + SIMULATED))),
    ],
)
def test_counts_tell_below_from_at_most(name, keys, counts):
    expected = [
        *counts.logpmf(OBSERVED)[:3],
        counts.logcdf(4)[3],
        counts.logcdf(3)[4],
        counts.logsf(9)[5],
        counts.logsf(5)[6],
    ]
    assert log_likelihood(name, **keys) == pytest.approx(sum(expected))


def test_a_count_far_beyond_its_limit_still_has_a_gradient():
    far, further = (log_likelihood("poisson", SIMULATED * k) for k in (1e3, 2e3))
    assert -np.inf < further < far


def test_an_unknown_sigma_is_that_of_maximum_likelihood():
    best = optimize.minimize_scalar(
        lambda sd: -by_scipy(stats.norm(SIMULATED, sd)), bounds=(0.01, 10), method="bounded"
    )
    assert log_likelihood("normal") == pytest.approx(-best.fun)


@pytest.mark.parametrize(("limit", "loss"), [("upper", 9), ("lower", 1)])
def test_a_run_on_the_good_side_of_a_limit_has_no_residual(limit, loss):
    keys = {"limit": limit, "metric": "sse"}
    result = cb.calibrate(
        lambda x: [1, 5], {"x": (0, 1)}, [2, 2], targets={"y": keys}, method="sobol", max_runs=1
    )
    assert result.loss == loss
    assert result.pairs.simulated.tolist() == [1, 5]


@pytest.mark.parametrize(("cap", "best"), [(10, 3), (2, 2.5)])
def test_a_limit_pulls_only_when_it_is_passed(cap, best):
    result = cb.calibrate(
        lambda x: {"y": x, "cap": x},
        {"x": (0, 20)},
        {"y": 3, "cap": cap},
        metric="sse",
        targets={"cap": {"limit": "upper"}},
        seed=1,
    )
    assert result.best["x"] == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize(("limit", "best"), [("upper", 2), ("lower", 3)])
def test_a_penalty_may_be_one_sided(limit, best):
    penalties = {"prior": {"expression": "x", "value": 1, "limit": limit}}
    result = cb.calibrate(lambda x: x, {"x": (0, 9)}, 3, metric="sse", penalties=penalties, seed=1)
    assert result.best["x"] == pytest.approx(best, abs=1e-4)


def test_limits_that_are_met_leave_the_standard_error_alone():
    t, noisy = np.arange(1.0, 9), [2.1, 3.7, 6.4, 7.9, 10.2, 11.6, 14.3, 15.8]
    plain = cb.calibrate(lambda a: a * t, {"a": (0, 5)}, noisy, seed=1)
    sides = np.array([0] * 8 + [BELOW] * 4 + [ABOVE] * 4, np.int8)
    observed = Series(np.array([*noisy, *[90] * 4, *[-9] * 4]), censoring=sides)
    limited = cb.calibrate(lambda a: a * np.tile(t, 2), {"a": (0, 5)}, observed, seed=1)
    assert limited.best["a"] == pytest.approx(plain.best["a"], rel=1e-5)
    assert limited.uncertainty.standard_error["a"] == pytest.approx(
        plain.uncertainty.standard_error["a"], rel=1e-3
    )
