"""Fits of far more independent parameters than members, by a Jacobian in blocks."""

import numpy as np
import pytest

import calibrant as cb
from calibrant.methods.infer._smoother.blocks import is_undersampled
from calibrant.numerics.block_jacobian import BlockJacobian

FIT = {
    "name": "ensemble-smoother",
    "members": 30,
    "iterations": 3,
    "noise": False,
    "localisation": False,
}
PARAMETERS = {
    "k": cb.Parameter(shape=3000, start=0, sd=1),
    "rain": cb.Parameter(shape=8, start=0, sd=1),
}
ROUTING = np.tril(0.5 ** np.subtract.outer(np.arange(8.0), np.arange(8)))


def layers(k, rain):
    """Flows through layers in series and in parallel, whose means differ more as k roughens."""
    return np.append(ROUTING @ rain, np.log([np.exp(k[:1500]).mean(), np.exp(-k[1500:]).mean()]))


def fit(model=layers, max_runs=180, **keys):
    observed = np.append(ROUTING @ np.cos(np.arange(8)), [0.25, 0.3])
    sigma = np.append(np.full(8, 0.05), [0.01, 0.01])
    keys = {"sigma": sigma, "method": FIT, "seed": 1, "workers": 1, "max_runs": max_runs} | keys
    return cb.calibrate(model, PARAMETERS, observed, **keys)


def test_the_blocks_have_a_linear_model_s_derivatives_and_single_out_the_influential():
    jacobian = np.random.default_rng(0).normal(0, 0.01, (64, 3))
    jacobian[[5, 40]] = [[9, 0, 0], [0, 9, 0]]
    asked = []

    def derivatives(blocks):
        asked.extend(blocks)
        return [jacobian[block].sum(axis=0) for block in blocks]

    found = BlockJacobian.measure(derivatives, [np.arange(16), np.arange(16, 64)], 30)

    assert len(asked) == 30
    assert sorted(np.concatenate(found.blocks)) == list(range(64))
    assert {(5,), (40,)} <= set(map(tuple, found.blocks))
    assert found.rows == pytest.approx(found.expand(np.eye(30), 64) @ jacobian)


def test_only_many_independent_dimensions_are_undersampled():
    draws = np.random.default_rng(0).normal(size=(30, 3000))

    assert is_undersampled(draws * np.logspace(-6, 6, 3000))
    assert not is_undersampled(draws[:, :300])
    assert not is_undersampled(np.repeat(draws[:, :100], 30, axis=1))


def test_spare_runs_fit_what_the_ensemble_s_own_steps_cannot():
    by_blocks, by_members = fit(), fit(max_runs=120)

    assert by_blocks.iterations.runs.tolist() == [30, 90, 150, 180]
    assert by_blocks.iterations["mean"].iloc[-1] < 10 < by_members.iterations["mean"].iloc[-1] / 5
    assert by_blocks.ensemble["rain"].mean(axis=0) == pytest.approx(np.cos(np.arange(8)), abs=0.05)
    assert by_blocks.ensemble["k"].std(axis=0).mean() == pytest.approx(1, abs=0.05)


def test_a_model_that_blocks_cannot_see_is_still_fitted():
    def contrasts(k, rain):
        return (k[0::2] - k[1::2]).reshape(10, -1).mean(axis=1) * 10

    assert fit(contrasts).iterations["mean"].iloc[-1] < 1


def test_a_difference_that_fails_is_taken_backwards():
    calls = []

    def fragile(k, rain):
        calls.append(None)
        if len(calls) in (35, 45, 100):
            raise RuntimeError("no convergence")
        return layers(k, rain)

    assert fit(fragile).iterations["mean"].iloc[-1] < 10


@pytest.mark.parametrize("first", [120, 150])
def test_a_larger_budget_keeps_the_runs_that_are_paid_for(tmp_path, first):
    before = fit(max_runs=first, store=tmp_path / "s.db")
    after = fit(max_runs=180, store=tmp_path / "s.db")

    assert len(after.runs) == first
    assert after.ensemble["k"] == pytest.approx(before.ensemble["k"])
