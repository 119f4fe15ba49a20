"""The Evaluator as a user's own method sees it."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np
import pytest

import calibrant as cb
from tests.projects import same_runs

X = {"x": (0, 10)}


def scripted(script):
    class Scripted(cb.Method):
        def search(self, problem, evaluator, rng):
            return script(evaluator, rng)

    return Scripted()


def uneven(x):
    time.sleep(x % 1 / 100)
    return abs(x - 3)


def steady_state(log, evaluator, rng):
    """Its next point depends on which run finished last."""
    for _ in range(evaluator.workers):
        evaluator.submit(rng.uniform(0, 10, 1))
    while True:
        run = evaluator.wait()
        log.append(run.number)
        evaluator.submit((run.point + rng.uniform(0, 10)).round(1) % 10)


def chains(log, evaluator, rng):
    """They share one generator, so any change in their turns changes the points."""

    def chain(batch):
        while True:
            log.extend(run.number for run in evaluator.map(rng.uniform(0, 10, (batch, 1))))

    evaluator.gather(partial(chain, batch) for batch in (1, 3, 2))


def test_map_keeps_order_and_repeats_and_refusals_are_free():
    def script(evaluator, rng):
        runs = evaluator.map([[5], {"x": 1}, [5], [11], [9]])
        assert [run.loss for run in runs] == [2, 2, 2, np.inf, np.inf]
        assert [run.status for run in runs] == ["ok", "ok", "ok", "refused", "refused"]
        assert [run.number for run in evaluator.map([[1], [5]])] == [2, 1]
        assert evaluator.remaining == 8

    result = cb.calibrate(
        uneven, X, constraints="x < 8", method=scripted(script), max_runs=10, workers=2
    )
    assert len(result.runs) == 2


def test_asking_a_stochastic_model_again_is_a_new_replication():
    method = scripted(lambda evaluator, rng: evaluator.map([[1]] * 5) and None)
    assert cb.calibrate(lambda x, seed: seed, X, method=method).runs.loss.nunique() == 5


def test_wait_gives_the_first_to_finish_with_its_tag(tmp_path):
    def model(x):
        while x == 1 and not (tmp_path / "go").exists():
            time.sleep(0.01)
        return x

    def script(evaluator, rng):
        evaluator.submit([1], "slow")
        evaluator.submit([2], "fast")
        assert evaluator.wait().tag == "fast"
        (tmp_path / "go").touch()
        assert evaluator.wait().tag == "slow"

    assert len(cb.calibrate(model, X, method=scripted(script), workers=2).runs) == 2


def test_gathered_searches_run_at_once_and_nest(tmp_path):
    def model(x):  # ends only when all three are in flight together
        (tmp_path / str(x)).touch()
        while len(list(tmp_path.iterdir())) < 3:
            time.sleep(0.01)
        return x

    def script(evaluator, rng):
        def loss(x):
            return evaluator.map([[x]])[0].loss

        inner = partial(evaluator.gather, [partial(loss, 2), partial(loss, 3)])
        assert evaluator.gather([partial(loss, 1), inner]) == [1, [2, 3]]

    result = cb.calibrate(model, X, method=scripted(script), workers=3, timeout=60)
    assert len(result.runs) == 3


def test_gather_gives_the_same_runs_on_any_number_of_workers():
    one, three = (
        cb.calibrate(
            uneven, X, method=scripted(partial(chains, [])), max_runs=40, seed=1, workers=workers
        )
        for workers in (1, 3)
    )
    assert same_runs(one, three)


@pytest.mark.parametrize("script", [steady_state, chains])
def test_replay_follows_the_record_through_changes_of_budget_and_workers(script, tmp_path):
    logs, results = [], []
    for workers, budget in [(3, 30), (1, 45), (2, 60), (4, 60)]:
        logs.append([])
        method = scripted(partial(script, logs[-1]))
        results.append(
            cb.calibrate(
                uneven,
                X,
                method=method,
                max_runs=budget,
                workers=workers,
                store=tmp_path / "runs.db",
            )
        )
        assert results[-1].runs.index.tolist() == list(range(1, budget + 1))
    for earlier, later in pairwise(logs):
        assert later[: len(earlier)] == earlier


def test_a_point_off_by_rounding_gets_the_recorded_run(tmp_path):
    seen = []

    def fit(nudge):
        def script(evaluator, rng):
            seen[:] = [run.point[0] for run in evaluator.map([[1 + nudge], [2], [1 + nudge], [4]])]

        return cb.calibrate(uneven, X, method=scripted(script), store=tmp_path / "runs.db")

    fit(0)
    assert len(fit(1e-13).runs) == 3
    assert seen == [1, 2, 1, 4]


def test_after_diverging_from_the_record_old_runs_are_a_cache_and_count_for_the_best(tmp_path):
    def fit(*xs):
        method = scripted(lambda evaluator, rng: evaluator.map([[x] for x in xs]) and None)
        return cb.calibrate(uneven, X, method=method, store=tmp_path / "runs.db")

    fit(1, 3, 5)
    for _ in range(2):
        result = fit(1, 7, 5, 8)
        assert result.runs.x.to_dict() == {1: 1, 2: 3, 3: 5, 4: 7, 5: 8}
        assert result.best == {"x": 3}


def test_what_was_published_stands_when_the_budget_ends_the_method(tmp_path):
    def script(evaluator, rng):
        for step in range(99):
            try:
                evaluator.map([[step / 10]])
            except Exception:  # as a library might; it must not swallow the end
                continue
            evaluator.publish(cb.Findings(tables={"samples": {"x": np.arange(step + 1)}}))
            assert len(cb.load(tmp_path / "runs.db").samples) == step + 1

    result = cb.calibrate(
        uneven, X, method=scripted(script), max_runs=3, store=tmp_path / "runs.db"
    )
    assert (result.stopped, result.samples.x.tolist(), result.front) == (
        "max_runs",
        [0, 1, 2],
        None,
    )


def test_reserved_runs_go_to_the_finale_also_when_the_study_is_extended(tmp_path):
    def script(evaluator, rng):
        evaluator.reserve(2, lambda best: evaluator.map([best.point + 1e-3, best.point - 1e-3]))
        for x in np.arange(10, 0, -0.25):
            evaluator.map([[x]])

    for budget in (10, 20, 20):
        runs = cb.calibrate(
            uneven, X, method=scripted(script), max_runs=budget, store=tmp_path / "runs.db"
        ).runs
    assert runs.index[runs.x % 0.25 != 0].tolist() == [9, 10, 19, 20]


def test_a_method_that_asks_for_nothing_new_is_ended():
    def script(evaluator, rng):
        while True:
            evaluator.map([[1], [20]])

    result = cb.calibrate(uneven, X, method=scripted(script))
    assert (result.stopped, len(result.runs)) == ("exhausted", 1)


def test_max_time_lets_the_run_in_flight_finish_and_starts_no_more():
    result = cb.calibrate(lambda x: time.sleep(1.1) or x, X, method="monte-carlo", max_time="1s")
    assert (result.stopped, result.runs.status.tolist()) == ("max_time", ["ok"])


def test_the_first_failure_is_named_by_number_whichever_finishes_first(tmp_path):
    def model(x):
        while x == 1 and not (tmp_path / "go").exists():
            time.sleep(0.01)
        return np.nan if x < 3 else x

    def script(evaluator, rng):
        evaluator.submit([1])
        evaluator.map([[2], [3]])
        (tmp_path / "go").touch()

    with ThreadPoolExecutor(2) as pool:
        result = cb.calibrate(model, X, method=scripted(script), executor=pool)
    assert "first seen in run 1:" in result.warnings[0]
