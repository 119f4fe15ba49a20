"""Every sampler on exponential data under a Gamma(A, B) prior, whose posterior is known."""

import numpy as np
import pytest
from scipy import stats

import calibrant as cb

A, B, N = 3.0, 2.0, 10
WAITS = np.random.default_rng(7).exponential(1 / 2.0, N)
PRIOR = stats.gamma(A, scale=1 / B)
CUT = 0.95 * (A + N) / (B + WAITS.sum())

# Each case: the parameter, and the posterior's shape, rate and upper end.
CASES = {
    "plain": (PRIOR, A + N, B + WAITS.sum(), np.inf),
    "against a bound": (cb.Parameter(max=CUT, prior=PRIOR), A + N, B + WAITS.sum(), CUT),
    # Even on a log scale is the limit of a Gamma prior as A and B go to 0.
    "log scale": (cb.Parameter(0.2, 20, scale="log"), N, WAITS.sum(), np.inf),
}


def mean_wait(rate):
    return np.outer(1 / rate, np.ones(N))


def one_mean(rate, rng):
    """The mean of N waits, which tells all that the waits themselves do."""
    return rng.gamma(N, 1 / (N * rate))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", ["metropolis", "de-mc", "abc-rejection", "abc-mcmc", "abc-smc"])
def test_matches_the_closed_form(method, case):
    parameter, shape, rate, end = CASES[case]
    keys = {"model": mean_wait, "observed": WAITS, "likelihood": "exponential", "max_runs": 4000}
    if method.startswith("abc"):
        keys = {"model": one_mean, "observed": WAITS.mean(), "max_runs": 12_000}
    samples = cb.calibrate(
        **keys, parameters={"rate": parameter}, method=method, vectorized=True, seed=1
    ).samples.sort_values("rate")
    exact = stats.gamma(shape, scale=1 / rate)
    gaps = samples.weight.cumsum() - exact.cdf(samples.rate) / exact.cdf(end)
    assert samples.rate.max() <= end
    assert gaps.abs().max() < 0.09  # without the prior, or its Jacobian, it is over 0.12
