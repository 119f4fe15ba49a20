import random

import numpy as np
import pytest
from scipy import optimize

import calibrant as cb

BOUNDS = {"a": (-5, 5), "b": (-5, 5)}


def minimise(model, parameters=BOUNDS, **keys):
    return cb.calibrate(model, parameters, **{"method": "cma-es", "seed": 1, **keys})


def test_follows_a_curved_valley_and_stops_when_restarts_agree():
    result = minimise(lambda a, b: 1 + optimize.rosen([a, b]))
    assert result.best == pytest.approx({"a": 1, "b": 1}, abs=1e-3)
    assert result.stopped == "finished"


def test_restarts_escape_local_minima():
    def rastrigin(a, b):
        x = np.array([a, b]) - 2
        return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))

    assert minimise(rastrigin, threshold=1e-3).stopped == "threshold"


def test_reaches_a_corner_of_the_bounds():
    assert minimise(lambda a, b: a - b, max_runs=600).loss == pytest.approx(-10)


def test_keeps_to_constraints_and_away_from_failures():
    result = minimise(
        lambda a, b: np.nan if a < 1 else a**2 + b**2, constraints="b >= 2", max_runs=1500
    )
    assert result.best == pytest.approx({"a": 1, "b": 2}, abs=0.01)


def test_finds_integers_and_choices():
    parameters = {
        "a": (-5, 5),
        "n": cb.Parameter(0, 30, integer=True),
        "kind": cb.Parameter(choices=("x", "y", "z")),
    }
    result = minimise(
        lambda a, n, kind: 100 * a**2 + 0.01 * (n - 17) ** 2 + 0.01 * (kind != "z"),
        parameters,
        threshold=1e-6,
    )
    assert (result.best["n"], result.best["kind"]) == (17, "z")


def test_leaves_global_random_state_alone():
    def state():
        return random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002

    before = state()
    minimise(lambda a, b: a**2 + b**2, max_runs=50)
    assert state() == before
