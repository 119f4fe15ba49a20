import numpy as np
import pytest

from calibrant.numerics import ensemble_update
from calibrant.numerics.ensemble_update import OutputSpectrum, ensemble_step, untapered_components


def step(members, outputs, innovations, alpha=1.0, untapered=None):
    spectrum = OutputSpectrum.of(outputs)
    if untapered is None:
        untapered = untapered_components(spectrum, 0)
    return ensemble_step(members, spectrum, innovations, alpha, untapered)


@pytest.mark.parametrize("outputs", [5, 30])
def test_each_member_moves_by_the_kalman_gain_of_the_others(outputs):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12, 7))
    y, v = np.tanh(x @ rng.normal(size=(7, outputs))), rng.normal(size=(12, outputs))

    found = step(x, y, v, alpha=2, untapered=outputs)

    for j in range(12):
        a, b = (np.delete(each, j, 0) - np.delete(each, j, 0).mean(0) for each in (x, y))
        gain = a.T @ b @ np.linalg.inv(b.T @ b + 2 * 11 * np.eye(outputs))
        assert found[j] == pytest.approx(gain @ v[j])


def test_a_large_ensemble_has_the_exact_linear_posterior():
    rng = np.random.default_rng(1)
    g, data, x = rng.normal(size=(3, 4)), rng.normal(size=3), rng.normal(size=(1500, 4))
    covariance = np.linalg.inv(np.eye(4) + g.T @ g)

    x += step(x, x @ g.T, data + rng.normal(size=(1500, 3)) - x @ g.T)

    assert x.mean(0) == pytest.approx(covariance @ g.T @ data, abs=0.07)
    assert np.cov(x.T) == pytest.approx(covariance, abs=0.07)


def test_localisation_moves_what_is_observed_and_spares_the_rest():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(100, 500))
    y = 5 * x[:, :30]
    v = 5 + rng.normal(size=y.shape) - y

    local, plain = step(x, y, v), step(x, y, v, untapered=30)

    assert (x + local)[:, :30].mean(0) == pytest.approx(np.full(30, 25 / 26), abs=0.12)
    assert local[:, 30:].std() < plain[:, 30:].std() / 4


def test_outputs_that_repeat_each_other_are_not_tapered():
    rng = np.random.default_rng(3)
    outputs = rng.normal(size=(50, 8)) @ rng.normal(size=(8, 200))

    assert untapered_components(OutputSpectrum.of(outputs), 0) == 8


def test_what_a_taper_has_failed_to_fit_is_left_untapered_next():
    spectrum = OutputSpectrum.of(10 * np.random.default_rng(4).normal(size=(100, 20)))

    assert [untapered_components(spectrum, share) for share in (0, 0.5)] == [0, 20]


def test_super_observations_keep_the_weight_of_all_that_they_pool(monkeypatch):
    monkeypatch.setattr(ensemble_update, "_MAX_TAPERED_OUTPUTS", 40)
    rng = np.random.default_rng(5)
    x = rng.normal(size=(300, 60))
    g = np.repeat(np.eye(20, 60), 16, axis=0) * rng.choice([-0.25, 0.25], (320, 1))
    y = x @ g.T  # so each of 20 parameters has a posterior variance of 1/2

    x += step(x, y, g @ np.full(60, 2) + rng.normal(size=y.shape) - y, untapered=0)

    assert x[:, :20].mean() == pytest.approx(1, abs=0.06)
    assert x[:, :20].var(0).mean() == pytest.approx(0.5, abs=0.05)


def test_constant_outputs_and_parameters_move_nothing():
    rng = np.random.default_rng(6)
    x = np.column_stack([np.ones(20), rng.normal(size=(20, 9))])

    assert not step(x, np.ones((20, 3)), np.ones((20, 3))).any()
    assert not step(x, x * 5, -x, untapered=0)[:, 0].any()
