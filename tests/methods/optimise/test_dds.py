"""DDS against the rules of its paper."""

import numpy as np
import pytest

import calibrant as cb
from calibrant.methods.optimise.dds import Dds, reflected
from calibrant.problem.problem import Problem

TEN = {f"x{i}": (-2, 2) for i in range(10)}


def rastrigin(**values):
    """As in the paper; the least is -1 for each parameter."""
    x = np.array(list(values.values()))
    return np.sum(x**2 - np.cos(2 * np.pi * x))


def test_solves_rastrigin_and_perturbs_ever_fewer_parameters():
    result = cb.calibrate(rastrigin, TEN, method="dds", max_runs=1500, seed=1)
    assert result.loss < -9.9
    points, losses = result.runs[list(TEN)].to_numpy(), result.runs.loss.to_numpy()
    changed = np.array([np.sum(points[i] != points[losses[:i].argmin()]) for i in range(8, 1500)])
    probability = 1 - np.log(np.arange(1, changed.size + 1)) / np.log(changed.size)
    expected = 10 * probability + (1 - probability) ** 10
    for part in (slice(100), slice(100, 700), slice(700, None)):
        assert changed[part].mean() == pytest.approx(expected[part].mean(), rel=0.1)


def test_a_step_past_a_bound_is_mirrored_or_else_stays_on_it():
    assert reflected(np.array([0.3, -0.2, 1.1, -1.5, 2.5])) == pytest.approx([0.3, 0.2, 0.9, 0, 1])


def test_a_chosen_integer_or_choice_always_changes():
    problem = Problem(
        {"n": cb.Parameter(1, 3, integer=True), "k": cb.Parameter(choices=["a", "b", "c", "d"])}
    )
    rng = np.random.default_rng(1)
    moved = np.array([Dds().neighbour(problem, np.array([2.0, 0]), 1, rng) for _ in range(300)])
    assert set(moved[:, 0]) == {1, 3}
    assert np.bincount(moved[:, 1].astype(int)) == pytest.approx([0, 100, 100, 100], abs=25)


def test_begins_at_a_given_start():
    parameters = {"x": cb.Parameter(-2, 2, start=1.5)}
    assert cb.calibrate(rastrigin, parameters, method="dds", max_runs=3).runs.x.iloc[0] == 1.5
