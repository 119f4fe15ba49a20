import math

import pytest

import calibrant as cb


def climb(model, parameters, constraints=(), **options):
    method = {"name": "climb", **options}
    return cb.calibrate(model, parameters, method=method, constraints=constraints, seed=1)


def test_gains_momentum_after_a_success_and_halves_after_two_failures():
    parameters = {"x": cb.Parameter(-20, 20, start=0, step=1)}
    runs = climb(lambda x: abs(x - 3.1), parameters, steps=5).runs
    assert runs.x.tolist() == [0, -1, 1, 3, 4, 6, 2, 2.5, 3.5]


@pytest.mark.parametrize("directions", ["coordinates", "random"])
def test_converges_on_every_kind_of_parameter_and_stops(directions):
    def model(x, k, n, kind):
        return (x - 1) ** 2 + math.log10(k * 1e4) ** 2 + abs(n - 3) / 10 + (kind != "e")

    parameters = {
        "x": (-5, 9),
        "k": cb.Parameter(1e-6, 1e3, scale="log"),
        "n": cb.Parameter(1, 500, integer=True, scale="log"),
        "kind": cb.Parameter(choices=list("abcde"), start="a"),
    }
    result = climb(model, parameters, directions=directions)
    assert (result.best["n"], result.best["kind"]) == (3, "e")
    assert result.loss < 1e-4
    assert result.stopped == "finished"


def test_leaves_a_refused_start_and_goes_up_to_a_constraint():
    assert climb(lambda x: x, {"x": (0, 10)}, "x >= 7").loss == pytest.approx(7)


def test_starts_from_the_best_of_the_stage_before():
    def model(x):
        return min((x - 5) ** 2 + 1, (x - 9.2) ** 2)

    method = [{"name": "sweep", "points": 11}, "climb"]
    assert cb.calibrate(model, {"x": (0, 10)}, method=method).best["x"] == pytest.approx(9.2)
