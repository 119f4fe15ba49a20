import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander

import calibrant as cb

START = np.arange(1, 5) / 5


def chebyquad(x):
    """It has a root."""
    return chebvander(2 * x - 1, 4).mean(axis=0)[1:] + np.array([0, 1 / 3, 0, 1 / 15])


@pytest.mark.parametrize("method", ["auto", "least-squares"])
@pytest.mark.parametrize("told", [True, False])
def test_ends_well_below_the_noise_in_wide_bounds(method, told):
    rng, first = np.random.default_rng(0), chebyquad(START)

    def model(**values):
        noise = rng.normal(0, 0.01 * np.sqrt(np.mean(first**2)), 4)
        return chebyquad(np.array(list(values.values()))) + noise

    parameters = {f"p{i}": cb.Parameter(-12, 12, start=x) for i, x in enumerate(START)}
    result = cb.calibrate(
        model, parameters, np.zeros(4), method=method, stochastic=told, max_runs=400, seed=1
    )
    found = chebyquad(np.array(list(result.best.values())))
    assert found @ found < 5e-5 * first @ first  # the noise alone is 1e-4


def test_least_squares_does_not_stall_on_a_noisy_scalar_loss():
    result = cb.calibrate(
        lambda a, b, rng: 1 + (a - 1) ** 2 + (b - 2) ** 2 + rng.normal(0, 0.05),
        {"a": cb.Parameter(-5, 5, start=-3), "b": cb.Parameter(-5, 5, start=-3)},
        method="least-squares",
        seed=1,
    )
    assert result.best == pytest.approx({"a": 1, "b": 2}, abs=0.25)


@pytest.mark.parametrize(
    "loss",
    [
        pytest.param(lambda a, b: np.floor(8 * abs(a - 1)) + np.floor(8 * abs(b)) + 1, id="steps"),
        pytest.param(lambda a, b: 1 + a * a + b * b + 0.2 * np.sin(900 * a + 700 * b), id="ripple"),
    ],
)
def test_deterministic_roughness_is_not_taken_for_noise(loss):
    result = cb.calibrate(loss, {"a": (-5, 5), "b": (-5, 5)}, effort="quick", seed=1)
    assert "noise" not in result.reason
    assert result.loss <= 1.0
