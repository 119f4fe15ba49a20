import numpy as np
import pytest

from calibrant.numerics.finite_differences import (
    FiniteDifference,
    adaptive_jacobian,
    forward_differences,
)

T, X = np.linspace(0, 4, 30), np.array([3.0, 0.7, 1.0])
EXACT = np.column_stack([np.exp(-0.7 * T), -3 * T * np.exp(-0.7 * T), 0 * T])


def decay(x):
    return x[0] * np.exp(-x[1] * T)


def estimate(function, budget=60):
    calls = []

    def differences(points):
        calls.extend(points)
        values = [function(point) for point in points]
        return [
            None if v is None else (p, v - function(X)) for p, v in zip(points, values, strict=True)
        ]

    columns = [FiniteDifference(i, x, 0.2 * x, 1e-7 * x) for i, x in enumerate(X)]
    return adaptive_jacobian(differences, X, T.size, columns, lambda: budget - len(calls)), len(
        calls
    )


def test_forward_differences_approach_the_derivative():
    base, differences = forward_differences(
        lambda offsets: np.array([decay(X + each) for each in offsets]), 1e-7 * np.eye(3)
    )
    assert base == pytest.approx(decay(X))
    assert pytest.approx(EXACT, abs=1e-5) == differences.T / 1e-7


def test_a_variable_with_no_effect_has_a_measured_column_of_zeros():
    found, _ = estimate(decay)
    assert found.jacobian == pytest.approx(EXACT, abs=1e-5)
    assert found.measured.all()


def test_steps_grow_until_they_stand_above_noise():
    found, _ = estimate(lambda x: decay(x) + 1e-6 * np.sin(1e12 * (x @ [1, 2, 0]) * (1 + T)))
    assert found.jacobian == pytest.approx(EXACT, abs=0.05)


def test_steps_backwards_where_the_function_fails():
    found, _ = estimate(lambda x: None if x[1] > X[1] else decay(x))
    assert found.jacobian == pytest.approx(EXACT, abs=1e-5)


def test_keeps_to_its_budget_and_says_what_it_could_not_measure():
    found, calls = estimate(decay, budget=1)
    assert (calls, found.measured.tolist()) == (1, [True, False, False])
