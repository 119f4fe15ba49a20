import numpy as np
import pytest
from scipy import optimize

import calibrant as cb

T = np.linspace(0, 10, 30)


def decay(a, b):
    return a * np.exp(-b * T)


OBSERVED = decay(4, 0.6) + np.random.default_rng(0).normal(0, 0.05, T.size)
EXACT = dict(
    zip("ab", optimize.least_squares(lambda x: decay(*x) - OBSERVED, [4, 1]).x, strict=True)
)


def fit(model=decay, observed=OBSERVED, **changes):
    parameters = {"a": cb.Parameter(0, 10, start=2), "b": cb.Parameter(0, 5, start=1)} | changes
    return cb.calibrate(model, parameters, observed, method="least-squares", seed=1)


def test_begins_at_the_start_and_ends_soon():
    result = fit()
    assert result.runs.iloc[0][["a", "b"]].tolist() == [2, 1]
    assert result.best == pytest.approx(EXACT, rel=1e-5)
    assert len(result.runs) < 60


def test_takes_finite_differences_over_the_given_step():
    result = fit(
        a=cb.Parameter(0, 10, start=2, step=0.25), b=cb.Parameter(0, 5, start=1, step=0.02)
    )
    stencil = sorted(result.runs[["a", "b"]].to_numpy()[1:3].tolist())
    np.testing.assert_allclose(stencil, [[2, 1.02], [2.25, 1]])
    assert result.best == pytest.approx(EXACT, rel=1e-3)


@pytest.mark.parametrize("start", [1.0, 0.0, 1e-7])
def test_bounds_far_wider_than_the_values_do_no_harm(start):
    result = fit(a=cb.Parameter(-1e10, 1e10, start=start), b=cb.Parameter(0, 1e10, start=1))
    assert result.best == pytest.approx(EXACT, rel=1e-4)


def test_ends_on_a_bound_that_holds_it_back():
    shape = np.exp(-0.8 * T)
    result = fit(b=cb.Parameter(0.8, 5, start=2))
    assert result.best == pytest.approx({"a": shape @ OBSERVED / (shape @ shape), "b": 0.8})


def test_survives_output_rounded_to_two_decimals():
    result = fit(lambda a, b: np.round(decay(a, b), 2))
    assert result.best == pytest.approx(EXACT, rel=0.01)
    assert len(result.runs) < 150


def test_survives_a_start_that_fails():
    result = fit(lambda a, b: decay(a, b) * (np.nan if a < 3 else 1))
    assert result.best == pytest.approx(EXACT, rel=1e-4)


def test_stays_in_the_nearest_minimum():
    result = fit(lambda a, b: a * np.sin(b * T), 2 * np.sin(4 * T))
    assert result.best["b"] < 2
