import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import calibrant as cb
from calibrant.engine.outages import OutageDetector
from calibrant.models.model import Task
from tests.projects import same_runs


def fit(model, store=None, **keywords):
    keywords = {"method": "sobol", "max_runs": 128, "seed": 1, "store": store} | keywords
    return cb.calibrate(model, {"x": (0, 1)}, **keywords)


def licensed(flag, after):
    """A model whose licence is gone after so many calls, until the file `flag` is deleted."""

    def model(x):
        if flag.exists():
            with flag.open("ab", buffering=0) as calls:
                calls.write(b".")
                if calls.tell() > after:
                    raise RuntimeError("no licence")
        return (x - 0.3) ** 2

    flag.touch()
    return model


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("after", [1, 40, 125])
def test_stops_with_the_cause_and_resumes_as_if_unbroken(tmp_path, workers, after):
    model, store = licensed(tmp_path / "down", after), tmp_path / "runs.db"
    with ThreadPoolExecutor(workers) as pool:
        executor = pool if workers > 1 else "local"
        for _ in range(2):  # the second time, nothing has been mended
            with pytest.raises(cb.OutageError, match="no licence"):
                fit(model, store, executor=executor)
            so_far = cb.load(store)
            assert so_far.runs.status.tolist() == ["ok"] * after
            assert so_far.stopped == "outage"
        (tmp_path / "down").unlink()
        assert same_runs(fit(model, store, executor=executor), fit(model))


def test_a_region_where_the_model_fails_is_no_outage_and_costs_few_probes():
    calls = []

    def model(x):
        calls.append(x)
        return x if x < 0.1 else np.nan

    result = fit(model, method={"name": "sweep", "points": 1000}, max_runs=1000)
    assert result.runs.status.value_counts().to_dict() == {"failed": 900, "ok": 100}
    assert 1000 < len(calls) <= 1010


def test_failures_that_follow_the_seed_are_no_outage():
    result = fit(lambda x, rng: x if rng.random() < 0.1 else np.nan, max_runs=1024)
    assert 0.85 < (result.runs.status == "failed").mean() < 0.95


@pytest.mark.parametrize("rate", [0.1, 0.5, 0.8])
def test_failures_by_chance_are_hardly_ever_taken_for_one(rate):
    def is_mistaken(rng):
        detector = OutageDetector(None, 0, ())
        for row in range(1, 301):
            if rng.random() < rate:
                detector.failed(row, row, "flaky")
            else:
                detector.succeeded(Task(row, 0, {}), row - 1)
            while detector.probe:
                detector.probed(worked=rng.random() >= rate, started_after=row)
            if detector.is_confirmed:
                return True
        return False

    assert sum(is_mistaken(random.Random(seed)) for seed in range(300)) <= 3


def test_a_slow_success_from_before_the_outage_clears_no_later_failure():
    detector = OutageDetector(None, 50, ())
    for row in (51, 52, 53):
        detector.failed(row, row, "no licence")
    detector.succeeded(Task(40, 0, {}), started_after=51)
    assert [each.id for each in detector.suspects] == [52, 53]


def test_an_outage_between_stages_with_other_constants_costs_no_budget(tmp_path):
    inner = licensed(tmp_path / "down", 8)
    stages = [
        {"name": "sobol", "max_runs": 8, "constants": {"cells": 10}},
        {"name": "sobol", "max_runs": 32},
    ]

    def calibrate():
        return cb.calibrate(
            lambda x, cells: inner(x) + 1 / cells,
            {"x": (0, 1), "cells": 100},
            method=stages,
            store=tmp_path / "runs.db",
        )

    with pytest.raises(cb.OutageError, match="no licence"):
        calibrate()
    (tmp_path / "down").unlink()
    assert calibrate().runs.status.tolist() == ["ok"] * 40
