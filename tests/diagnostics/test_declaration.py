import contextlib
import json
import sqlite3

import pytest

import calibrant as cb
from calibrant.diagnostics.declaration import _undeclared, declared_by
from calibrant.methods import find_method
from tests.diagnostics.test_verdict import BOUNDS, VALLEY, fit, rosenbrock, said

# The methods whose searches were stored without a declaration.
RELEASED = """auto climb cma-es dds least-squares sce-ua genetic async-genetic distributed-genetic
nsga2 latin-hypercube monte-carlo orthogonal sobol sobol-indices sweep morris metropolis de-mc
abc-mcmc abc-rejection abc-smc history-matching"""


def three_random_points(name, findings=None, **declared):
    def search(self, problem, evaluator, rng):
        evaluator.map(problem.from_prior(rng.random((3, problem.dimension))))
        return findings

    method = type(name, (cb.Method,), {"search": search, "__module__": __name__})
    for key, value in declared.items():
        setattr(method, key, value)
    return method()


@pytest.mark.parametrize("name", ["Climb", "Sobol", "Metropolis", "HistoryMatching", "AbcMine"])
def test_a_users_method_is_judged_alike_whatever_its_name(name, tmp_path):
    mine = fit(rosenbrock, VALLEY, None, method=three_random_points("Mine"))
    store = tmp_path / "runs.db"
    named = fit(rosenbrock, VALLEY, None, method=three_random_points(name), store=store)

    said(mine, "convergence", "doubtful")
    assert named.verdict == cb.load(store).verdict == mine.verdict


@pytest.mark.parametrize(
    ("findings", "kind", "status"),
    [
        (cb.Findings(reason="its 3 steps are done", converged=True), "", "sound"),
        (cb.Findings(reason="it has converged"), "optimiser", "doubtful"),
        (None, "design", "not judged"),
    ],
)
def test_a_method_is_judged_by_what_it_declares(findings, kind, status, tmp_path):
    method = three_random_points("Mine", findings, method_kind=kind)
    fit(rosenbrock, VALLEY, None, method=method, store=tmp_path / "runs.db")

    said(cb.load(tmp_path / "runs.db"), "convergence", status)


def test_a_stage_does_not_inherit_the_convergence_of_the_one_before():
    converged = three_random_points("First", cb.Findings(converged=True))

    result = fit(rosenbrock, VALLEY, None, method=[converged, three_random_points("Second")])

    said(result, "convergence", "doubtful")


@pytest.mark.parametrize("name", RELEASED.split())
def test_a_built_in_method_stored_without_a_declaration_has_its_own(name):
    [table] = declared_by(find_method(name)).tables.values()

    assert _undeclared(name, "")[:2] == (table["kind"][0], tuple(table["traits"][0]))


@pytest.mark.parametrize(
    ("method", "status"),
    [
        ("least-squares", "sound"),
        ({"name": "climb", "steps": 2}, "doubtful"),
        ({"name": "sobol", "max_runs": 16}, "not judged"),
        (three_random_points("Mine"), "doubtful"),
    ],
)
def test_a_store_without_declarations_gives_the_same_verdict(method, status, tmp_path):
    store = tmp_path / "runs.db"
    result = fit(parameters=BOUNDS, method=method, store=store)
    with contextlib.closing(sqlite3.connect(store)) as connection, connection:
        findings = json.loads(connection.execute("SELECT findings FROM searches").fetchone()[0])
        del findings["tables"]["/method"], findings["converged"]
        connection.execute("UPDATE searches SET findings = ?", [json.dumps(findings)])

    said(result, "convergence", status)
    assert cb.load(store).verdict == result.verdict
