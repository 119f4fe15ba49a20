import numpy as np
import pytest
from scipy import optimize

from calibrant.numerics.trust_region import TrustRegion, damped_step, least_distance


def test_damped_step_is_newtons_inside_the_region():
    step, damping = damped_step(np.array([2.0, -4.0]), np.array([2.0, 8.0]), radius=5)
    assert (step.tolist(), damping) == ([-1, 0.5], 0)


def test_damped_step_solves_the_secular_equation():
    # With lambda = 1 the step is -(6 / 2, 20 / 5), whose norm is 5.
    step, damping = damped_step(np.array([6.0, 20.0]), np.array([1.0, 4.0]), 5, tolerance=1e-10)
    assert step == pytest.approx([-3, -4])
    assert damping == pytest.approx(1)


@pytest.mark.parametrize("seed", range(8))
def test_constrained_step_is_feasible_and_nearly_as_good_as_slsqp(seed):
    rng = np.random.default_rng(seed)
    root, gradient, normals = rng.normal(size=(4, 4)), rng.normal(size=4), rng.normal(size=(2, 4))
    hessian, axes, slack = root @ root.T, rng.uniform(0.3, 1, 4), np.full(2, 0.1)
    step = TrustRegion(axes, np.full(4, -0.4), np.full(4, 0.4), normals, slack).minimise(
        gradient, hessian
    )

    def model(p):
        return gradient @ p + p @ hessian @ p / 2

    def constraints(p):
        return np.append(slack - normals @ p, 1 - np.sum((p / axes) ** 2))

    peer = optimize.minimize(
        model,
        np.zeros(4),
        bounds=[(-0.4, 0.4)] * 4,
        constraints={"type": "ineq", "fun": constraints},
    )
    assert constraints(step).min() > -1e-9
    assert model(step) < 0.9 * peer.fun < 0


def test_least_distance_projects_onto_a_half_space():
    step = least_distance(np.zeros(2), np.ones(2), np.array([[-3.0, -4.0]]), np.array([-25.0]))
    assert step == pytest.approx([3, 4])


def test_least_distance_is_zero_for_inconsistent_constraints():
    normals = np.array([[1.0], [-1.0]])
    assert least_distance(np.ones(1), np.ones(1), normals, np.array([-1.0, -1.0])) == 0
