import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibrant as cb
from calibrant.methods.evolve._genome import Coding
from calibrant.problem.space import Space


def breed(model, parameters, **options):
    return cb.calibrate(model, parameters, method={"name": "genetic", **options}, seed=1)


@given(st.integers(1, 9), st.integers(1, 40), st.sampled_from(["linear", "log"]))
def test_every_integer_has_a_genome(low, span, scale):
    coding = Coding.of(Space({"n": cb.Parameter(low, low + span, integer=True, scale=scale)}), None)
    for n in range(low, low + span + 1):
        assert coding.decode(coding.encode(np.array([n]))) == [n]


def test_bits_make_an_even_grid_that_stops_short_of_the_maximum():
    runs = breed(lambda x: x, {"x": (0, 8)}, bits=3, generations=2).runs
    assert sorted(runs.x) == list(range(8))


def test_finds_the_global_minimum_of_a_multimodal_loss():
    def model(x, k, n, kind):
        ripples = x * x + 3 * (1 - math.cos(2 * math.pi * x))
        return ripples + math.log10(k) ** 2 + abs(n - 17) / 5 + (kind != "c")

    parameters = {
        "x": (-4, 6),
        "k": cb.Parameter(1e-3, 1e4, scale="log"),
        "n": cb.Parameter(1, 50, integer=True),
        "kind": cb.Parameter(choices=list("abcde")),
    }
    assert breed(model, parameters).loss < 0.3


def test_generations_and_fractions_set_the_number_of_runs():
    method = {"name": "genetic", "population": 10, "generations": 4}
    stages = [method, {"name": "sweep", "points": 1}]  # so that no run goes to confirming its best
    runs = cb.calibrate(lambda x, rng: x + rng.random(), {"x": (0, 1)}, method=stages).runs
    assert (runs.stage == 1).sum() == 10 + 3 * 7


@pytest.mark.parametrize(("options", "converged"), [({"generations": 2}, False), ({}, True)])
def test_has_converged_only_if_its_own_test_ended_it(options, converged):
    result = breed(lambda x: x, {"x": (0, 8)}, bits=3, **options)
    assert (result.stopped, result._summary.findings.converged) == ("finished", converged)


def test_a_start_joins_the_first_generation():
    runs = breed(lambda x: x, {"x": cb.Parameter(0, 1, start=0.3)}, generations=1).runs
    assert runs.x.iloc[0] == pytest.approx(0.3, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"), [({"mutation": 0.9}, "2 survive"), ({"bits": {"y": 4}}, '"y" is not')]
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(cb.StudyError, match=message):
        breed(lambda x: x, {"x": (0, 1)}, **options)
