"""The PEtab test suite, and four problems of the benchmark collection."""

import pandas as pd
import pytest
import yaml


@pytest.mark.parametrize("case", [f"{number:04}" for number in range(1, 21)])
def test_a_case_of_the_test_suite_gives_its_solution(shared, read, case):
    folder = shared / "data/petab/test-suite" / case
    solution = yaml.safe_load((folder / f"_{case}_solution.yaml").read_text())
    run = read(folder / f"_{case}.yaml")
    assert -run.score().loss / 2 == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    table = pd.read_csv(folder / solution["simulation_files"][0], sep="\t")
    table = table.sort_values(["observableId", "simulationConditionId", "time"], kind="stable")
    assert run() == pytest.approx(table["simulation"].tolist(), abs=solution["tol_simulations"])
    assert not run.notes


@pytest.mark.parametrize(
    ("name", "negative_log_likelihood"),
    [
        ("Boehm_JProteomeRes2014", 138.222),
        ("Rahman_MBS2016", 21.153),
        ("Bruno_JExpBot2016", -46.688),
        ("Sneyd_PNAS2002", -319.792),
    ],
)
def test_a_published_problem_gives_its_nominal_likelihood(
    shared, read, name, negative_log_likelihood
):
    run = read(shared / "data/petab/problems" / name / f"{name}.yaml")
    assert run.score().loss / 2 == pytest.approx(negative_log_likelihood, abs=1e-3)
