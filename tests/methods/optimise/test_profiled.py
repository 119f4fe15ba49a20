"""Standard deviations that `auto` solves for, against a direct search of the likelihood."""

import numpy as np
import pytest
from scipy import optimize, stats

import calibrant as cb

T = np.linspace(0.5, 6, 12)
NOISE = np.random.default_rng(3).normal(size=(2, T.size))  # synthetic
U, V = 3 * np.exp(-0.4 * T) + 0.02 * NOISE[0], (3 + 0.5 * T) * np.exp(0.1 * NOISE[1])
RATES = {"a": (0.1, 10), "k": (0.01, 2)}
WIDE = {"min": 1e-5, "max": 1e5, "scale": "log"}
WEIGHTS = np.linspace(1, 2, T.size)


def model(a, k):
    return {"u": a * np.exp(-k * T), "v": a + k * T}


def normal(observed, simulated, sd):
    return -2 * stats.norm.logpdf(observed, simulated, sd).sum()


def lognormal(observed, simulated, sd):
    return -2 * stats.lognorm.logpdf(observed, sd, 0, simulated).sum()


def fit(sigmas, u, v, **options):
    targets = {"u": {"likelihood": "normal"} | u, "v": {"likelihood": "normal"} | v}
    options = {"seed": 1, "targets": targets} | options
    return cb.calibrate(model, RATES | sigmas, {"u": U, "v": V}, **options)


CASES = {
    "one each": (
        {"s": WIDE, "t": WIDE},
        {"sigma": "s"},
        {"sigma": "t"},
        lambda u, v, s, t: normal(U, u, s) + normal(V, v, t),
    ),
    "shared, with weights": (
        {"s": (0, 10)},
        {"sigma": "s", "weight": 3},
        {"sigma": WEIGHTS.tolist(), "likelihood": {"sigma": "s"}},
        lambda u, v, s, t: 3 * normal(U, u, s) + normal(V, v, s * WEIGHTS),
    ),
    "at a bound": (
        {"s": (0.1, 10)},
        {"sigma": "s"},
        {"sigma": 0.2},
        lambda u, v, s, t: normal(U, u, 0.1) + normal(V, v, 0.2),
    ),
    "lognormal, and one not named": (
        {"t": WIDE},
        {},
        {"sigma": WEIGHTS.tolist(), "likelihood": {"name": "lognormal", "sigma": "t"}},
        lambda u, v, s, t: normal(U, u, s) + lognormal(V, v, t * WEIGHTS),
    ),
    "in a formula, so searched": (
        {"s": (0.001, 10)},
        {"sigma": "s"},
        {"likelihood": {"sigma": "s + 0.3"}},
        lambda u, v, s, t: normal(U, u, s) + normal(V, v, s + 0.3),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_fit_is_the_maximum_likelihood(case):
    sigmas, u, v, deviance = CASES[case]
    direct = optimize.minimize(
        lambda x: deviance(*model(*x[:2]).values(), *np.exp(x[2:])), [3, 0.4, -3, -2]
    )
    result = fit(sigmas, u, v)
    assert result.loss == pytest.approx(direct.fun, abs=1e-3)
    assert [result.best["a"], result.best["k"]] == pytest.approx(direct.x[:2], rel=1e-3)
    first = result.minima.iloc[0]
    assert first[list(result.best)].to_dict() == pytest.approx(result.best, rel=1e-3)
    assert first["loss"] == pytest.approx(result.loss)


def test_standard_deviations_cost_no_runs():
    named = fit(*CASES["one each"][:3]).runs
    implied = fit({}, {}, {}).runs
    size = min(len(named), len(implied)) // 2
    assert named["k"][:size].tolist() == pytest.approx(implied["k"][:size].tolist())


def test_a_prior_on_a_standard_deviation_is_kept():
    sigmas, u, v, _ = CASES["one each"]
    penalty = {"near": {"expression": "s", "value": 0.5, "weight": 1e6}}
    assert fit(sigmas, u, v, penalties=penalty).best["s"] == pytest.approx(0.5, abs=1e-3)


def test_a_warm_start_finds_the_same_fit(tmp_path):
    (sigmas, u, v, _), store = CASES["one each"], tmp_path / "runs.db"
    first = fit(sigmas, u, v, store=store)
    second = fit(sigmas | {"a": (0.2, 12)}, u, v, store=store)
    assert second.loss == pytest.approx(first.loss, abs=1e-3)
