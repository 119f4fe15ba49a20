import numpy as np
import pytest
from scipy import stats

from calibrant.numerics.cma import CmaStrategy
from calibrant.numerics.cma_surrogate import QuadraticSurrogate, kendall_tau

RNG = np.random.default_rng(0)
ROOT, CENTRE = RNG.normal(size=(3, 3)), np.array([0.5, -1.0, 0.2])
POINTS = RNG.normal(size=(20, 3))


def bowl(points):
    return 7 + (((points - CENTRE) @ ROOT) ** 2).sum(axis=1)


def test_recovers_a_quadratic_and_its_minimiser():
    surrogate = QuadraticSurrogate(POINTS, bowl(POINTS))
    np.testing.assert_allclose(surrogate.predict(2 * POINTS), bowl(2 * POINTS), rtol=1e-7)
    np.testing.assert_allclose(surrogate.minimiser(3, 10), CENTRE, atol=1e-6)
    shortened = surrogate.minimiser(3, 0.5)
    np.testing.assert_allclose(shortened, 0.5 * CENTRE / np.linalg.norm(CENTRE), atol=1e-6)


def test_is_linear_on_few_points_and_then_points_downhill():
    surrogate = QuadraticSurrogate(POINTS[:5], POINTS[:5] @ [3.0, 0.0, -4.0])
    np.testing.assert_allclose(surrogate.minimiser(3, 1), [-0.6, 0, 0.8], atol=0.01)


def test_kendall_tau_agrees_with_scipy():
    first, second = POINTS[:, 0], POINTS.sum(axis=1)
    assert kendall_tau(first, second) == pytest.approx(stats.kendalltau(first, second).statistic)


def test_whitened_samples_are_standard_normal():
    strategy = CmaStrategy(CENTRE, 0.3, 2000, np.random.default_rng(1), ROOT @ ROOT.T)
    samples = strategy.ask()
    np.testing.assert_allclose(np.cov(strategy.whiten(samples).T), np.eye(3), atol=0.1)
    np.testing.assert_allclose(strategy.colour(strategy.whiten(samples)), samples, atol=1e-12)
