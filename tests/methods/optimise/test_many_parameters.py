"""The solver that `least-squares` and `auto` use for many parameters."""

import numpy as np
import pytest
from scipy import optimize

import calibrant as cb
from calibrant.methods.optimise._gauss_newton import constants


def fit(model, observed, size, *, bounds=(-5, 5), method="least-squares", **keys):
    parameters = {f"x{j}": cb.Parameter(*bounds, start=0.1) for j in range(size)}
    keys = {"metric": "sse", "seed": 1, "workers": 1} | keys
    return cb.calibrate(
        lambda **x: model(np.fromiter(x.values(), float)),
        parameters,
        observed,
        method=method,
        **keys,
    )


def values(result):
    return np.array(list(result.best.values()))


def linear(rows, size, seed=0):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(rows, size)) / size**0.5
    return matrix, matrix @ rng.normal(size=size) + rng.normal(0, 0.05, rows)


def test_a_linear_fit_and_its_standard_errors_take_one_jacobian():
    matrix, observed = linear(200, 60)
    exact, [sse], *_ = np.linalg.lstsq(matrix, observed)
    errors = np.sqrt(np.diag(np.linalg.inv(matrix.T @ matrix)) * sse / (200 - 60))

    result = fit(lambda x: matrix @ x, observed, 60, metric="rmse")

    np.testing.assert_allclose(values(result), exact, atol=1e-5)
    np.testing.assert_allclose(result.uncertainty["standard_error"], errors, rtol=1e-4)
    assert len(result.runs) < 60 + 15


@pytest.mark.parametrize("workers", [1, 3])
def test_a_nonlinear_fit_within_bounds_agrees_with_scipy(workers):
    matrix, observed = linear(150, 50)

    def model(x):
        return np.tanh(matrix @ x)

    exact = optimize.least_squares(
        lambda x: model(x) - np.tanh(observed), np.zeros(50), bounds=(-1, 1), ftol=1e-14
    )

    result = fit(model, np.tanh(observed), 50, bounds=(-1, 1), workers=workers)

    assert np.count_nonzero(exact.active_mask) > 5
    assert result.loss == pytest.approx(2 * exact.cost, rel=1e-5)
    assert len(result.runs) < 8 * 50


def test_peaks_far_narrower_than_the_bounds_are_not_taken_for_noise():
    rng, t = np.random.default_rng(0), np.linspace(0, 100, 300)
    start = np.r_[np.full(20, 1000.0), np.arange(2.5, 100, 5), np.ones(20)]
    bounds = np.repeat([0, -10, 0.1], 20), np.repeat([1e4, 110, 5], 20)

    def peaks(x):
        height, centre, width = np.reshape(x, (3, -1))
        return np.sum(height * np.exp(-0.5 * ((t[:, None] - centre) / width) ** 2), axis=1)

    truth = start + np.repeat([900, 0.6, 0.3], 20) * rng.uniform(-0.7, 1, 60)
    observed = peaks(truth) + rng.normal(0, 10, t.size)
    exact = optimize.least_squares(lambda x: peaks(x) - observed, truth, x_scale="jac")
    parameters = {
        f"x{j}": cb.Parameter(*each, start=start[j]) for j, each in enumerate(np.transpose(bounds))
    }

    result = cb.calibrate(
        lambda **x: peaks(list(x.values())),
        parameters,
        observed,
        metric="sse",
        method="least-squares",
        seed=1,
    )

    assert result.loss == pytest.approx(2 * exact.cost, rel=1e-5)


def test_a_krylov_subspace_does_not_end_an_ill_conditioned_fit_early(monkeypatch):
    monkeypatch.setattr(constants, "MAX_DIRECT_RANK", 20)
    monkeypatch.setattr("calibrant.methods.optimise._gauss_newton.subproblem.KRYLOV_DIMENSION", 4)
    matrix, _ = linear(120, 60)
    matrix *= np.logspace(0, -3, 60)
    observed = matrix @ np.ones(60) + np.random.default_rng(1).normal(0, 1e-4, 120)

    result = fit(lambda x: matrix @ x, observed, 60)

    assert result.loss == pytest.approx(np.linalg.lstsq(matrix, observed)[1][0], rel=1e-4)


def test_absolute_errors_are_minimised_as_by_linear_programming():
    matrix, observed = linear(150, 50)
    observed[::10] += 5
    costs, slack = np.r_[np.zeros(50), np.ones(300)], np.eye(150)
    exact = optimize.linprog(
        costs,
        None,
        None,
        np.c_[matrix, slack, -slack],
        observed,
        [(-5, 5)] * 50 + [(0, None)] * 300,
    )

    result = fit(lambda x: matrix @ x, observed, 50, metric="mae")

    assert result.loss == pytest.approx(exact.fun / 150, rel=2e-3)


def test_limits_that_are_met_cost_nothing():
    matrix, observed = linear(150, 50)
    is_limit = np.arange(150) >= 70

    def residuals(x):
        found = matrix @ x - observed
        return np.where(is_limit, np.maximum(found, 0), found)

    result = fit(
        lambda x: {"exact": matrix[:70] @ x, "most": matrix[70:] @ x},
        {"exact": observed[:70], "most": observed[70:]},
        50,
        targets={"most": {"limit": "upper"}},
    )

    assert result.loss == pytest.approx(2 * optimize.least_squares(residuals, np.zeros(50)).cost)
    assert len(result.runs) < 2 * 50


def test_rounded_output_gets_longer_differences():
    matrix, observed = linear(150, 50)

    result = fit(lambda x: np.round(matrix @ x, 3), observed, 50)

    assert result.loss == pytest.approx(np.linalg.lstsq(matrix, observed)[1][0], rel=0.01)


def test_bounds_far_wider_than_the_values_do_no_harm():
    matrix, _ = linear(150, 50)

    result = fit(
        lambda x: np.tanh(matrix @ x), np.tanh(matrix @ np.ones(50)), 50, bounds=(-1e10, 1e10)
    )

    np.testing.assert_allclose(values(result), 1, atol=1e-3)


def test_a_difference_that_fails_is_taken_backwards():
    matrix, _ = linear(150, 50)
    truth = -np.ones(50)

    result = fit(lambda x: matrix @ x * (np.nan if x[3] > 0.1 else 1), matrix @ truth, 50)

    np.testing.assert_allclose(values(result), truth, atol=1e-4)


def test_a_search_that_failures_hold_back_says_so():
    matrix, _ = linear(150, 50)

    result = fit(lambda x: matrix @ x * (np.nan if x[3] > 0.5 else 1), matrix @ np.ones(50), 50)

    assert any("a better fit may lie along that edge" in each for each in result.warnings)


@pytest.mark.parametrize("method", ["auto", "least-squares"])
def test_a_jacobian_beyond_the_budget_gives_way_to_a_subspace(method):
    matrix, observed = linear(8, 300)

    result = fit(lambda x: matrix @ x, observed, 300, method=method, max_runs=100)

    assert result.loss < 1e-6 * result.runs["loss"].iloc[0]


def test_the_correlations_of_many_parameters_are_cut_to_the_strongest(monkeypatch):
    monkeypatch.setattr("calibrant.methods.optimise._covariance.standard_errors.MAX_CORRELATED", 6)
    matrix, observed = linear(150, 50)
    matrix[:, 7] = matrix[:, 40] + 0.1 * matrix[:, 7]
    covariance = np.linalg.inv(matrix.T @ matrix)

    result = fit(lambda x: matrix @ x, observed, 50, bounds=(-50, 50))

    assert result.correlations.shape == (6, 6)
    assert result.correlations.loc["x7", "x40"] == pytest.approx(
        covariance[7, 40] / np.sqrt(covariance[7, 7] * covariance[40, 40])
    )


def test_a_study_cut_short_goes_on_from_its_runs(tmp_path):
    matrix, observed = linear(150, 50)

    def model(x):
        return np.tanh(matrix @ x)

    keys = {"store": tmp_path / "runs.db", "version": 1}
    fit(model, np.tanh(observed), 50, max_runs=66, **keys)
    resumed = fit(model, np.tanh(observed), 50, **keys)

    assert resumed.loss == pytest.approx(fit(model, np.tanh(observed), 50).loss, rel=1e-4)
    assert resumed.stopped == "finished"


def test_a_jacobian_too_large_to_hold_is_refused():
    parameters = {"k": cb.Parameter(0, 1, shape=[3000])}

    with pytest.raises(cb.StudyError, match="ensemble-smoother"):
        cb.calibrate(
            lambda k: np.resize(k, 9000), parameters, np.ones(9000), method="least-squares"
        )
