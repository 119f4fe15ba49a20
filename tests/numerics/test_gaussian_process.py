import numpy as np
import pytest

from calibrant.numerics.gaussian_process import GaussianProcess


def test_predicts_smooth_outputs_of_any_scale_within_their_variance():
    def outputs(x):
        return np.column_stack([np.sin(3 * x[:, 0]), 1e6 * x[:, 0] * x[:, 1]])

    known, new = np.random.default_rng(0).random((2, 60, 2))
    mean, variance = GaussianProcess(known, outputs(known)).predict(new)
    assert (np.abs(mean - outputs(new)) < [0.02, 2e4]).all()
    assert (np.abs(mean - outputs(new)) < 3 * np.sqrt(variance)).mean() > 0.95


def test_leave_one_out_residuals_recover_the_noise():
    rng = np.random.default_rng(0)
    x, noise = rng.random((100, 1)), rng.normal(0, 0.1, (100, 1))
    process = GaussianProcess(x, np.sin(3 * x) + noise)
    residuals, precision = process.leave_one_out()
    assert np.corrcoef(residuals[:, 0], noise[:, 0])[0, 1] > 0.9
    assert np.median(np.sqrt(process.variance / precision)) == pytest.approx(0.1, rel=0.2)
