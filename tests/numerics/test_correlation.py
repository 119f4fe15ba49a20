"""Correlation operators and kriging, against dense matrices and scikit-learn."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import RBF, Matern

from calibrant.numerics import kriging
from calibrant.numerics.correlation import GridCorrelation, VecchiaCorrelation, correlation_at

POINTS = np.random.default_rng(0).random((40, 2)) * 3


def exponential(distance):
    return np.exp(-distance)


@pytest.mark.parametrize("nu", [0.5, 0.8, 1.5, 2.5, 7])
def test_matern_is_scikit_learns(nu):
    found = correlation_at(cdist(POINTS, POINTS), "matern", nu)
    assert found == pytest.approx(Matern(1.0, nu=nu)(POINTS), abs=1e-9)


def test_gaussian_and_spherical_follow_their_formulas():
    found = correlation_at(cdist(POINTS, POINTS), "gaussian", 1.5)
    assert found == pytest.approx(RBF(0.5**0.5)(POINTS))
    assert correlation_at(np.array([0, 0.5, 1, 3]), "spherical", 1.5).tolist() == [1, 0.3125, 0, 0]


def masked_grid(steps):
    cells = np.flatnonzero(np.random.default_rng(1).random(12 * 9) > 0.2)
    locations = np.column_stack(np.unravel_index(cells, (12, 9))) @ steps
    dense = exponential(cdist(locations, locations))
    return GridCorrelation((12, 9), cells, steps, exponential), dense


def test_a_grids_product_is_exact_with_a_mask_and_turned_axes():
    operator, dense = masked_grid(np.array([[0.1, 0.3], [-0.05, 0.4]]))
    matrix = np.random.default_rng(2).standard_normal((operator.size, 3))
    assert operator.times(matrix) == pytest.approx(dense @ matrix, abs=1e-10)


@pytest.mark.parametrize("length", [2, 8])
def test_a_grids_draws_have_the_covariance(length):
    operator, dense = masked_grid(np.diag([1, 2]) / length)
    draws = operator.draw(3000, np.random.default_rng(3))
    assert np.abs(draws.T @ draws / 3000 - dense).max() < 0.1


def test_vecchias_factor_is_near_the_dense_matrix_and_inverts():
    locations = np.random.default_rng(4).random((600, 2)) * 4
    operator, identity = VecchiaCorrelation(locations, exponential), np.eye(600)
    factor = operator.colour(identity)

    assert np.abs(factor @ factor.T - exponential(cdist(locations, locations))).max() < 0.03
    assert np.allclose(operator.times(identity), factor @ factor.T)
    assert np.allclose(operator.whiten(factor), identity)


def test_kriging_is_the_gaussian_process_with_a_vague_mean():
    wanted = np.random.default_rng(5).random((200, 2)) * 3
    among, across = (exponential(cdist(each, POINTS)) + 1e6 for each in (POINTS, wanted))
    weights = kriging.kriging_weights(POINTS, wanted, exponential)
    assert np.allclose(weights, across @ np.linalg.inv(among), atol=1e-5)


def test_a_large_grid_is_kriged_from_each_cells_nearest_points(monkeypatch):
    wanted = np.random.default_rng(5).random((5, 2)) * 3
    monkeypatch.setattr(kriging, "_MAX_DENSE_WEIGHTS", 0)
    weights = kriging.kriging_weights(POINTS, wanted, exponential).toarray()

    for row, distances in zip(weights, cdist(wanted, POINTS), strict=True):
        near = np.argsort(distances)[:24]
        among = exponential(cdist(POINTS[near], POINTS[near])) + 1e6
        exact = np.linalg.solve(among, exponential(distances[near]) + 1e6)
        assert np.allclose(row[near], exact, atol=1e-5)
        assert np.count_nonzero(row) == 24
