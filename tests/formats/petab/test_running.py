"""A problem as a study: fitting, resuming, workers and the command line."""

import pickle

import numpy as np
import pytest
from scipy import optimize
from typer.testing import CliRunner

import calibrant as cb
from calibrant.cli.app import app
from calibrant.models.model import Task

TIMES = np.arange(1.0, 7.0)
MEASURED = np.array([1.52, 1.05, 0.86, 0.55, 0.47, 0.3])  # synthetic
TABLES = {
    "observables": "observableId|observableFormula|noiseFormula\ny|A|sd",
    "measurements": "observableId|simulationConditionId|time|measurement\n"
    + "\n".join(f"y|c|{t}|{y}" for t, y in zip(TIMES, MEASURED, strict=True)),
    "parameters": "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate\n"
    "k|log10|0.001|100|0.5|1\nsd|log10|0.001|100||1",
    "conditions": "conditionId|s\nc|0",
}


@pytest.mark.parametrize("workers", [1, 2])
def test_the_fit_is_the_maximum_likelihood(write, workers):
    result = cb.run(write(**TABLES), workers=workers)
    [k], _ = optimize.curve_fit(lambda t, k: 2 * np.exp(-k * t), TIMES, MEASURED)
    sd = np.sqrt(np.mean((2 * np.exp(-k * TIMES) - MEASURED) ** 2))
    assert result.best == pytest.approx({"k": k, "sd": sd}, rel=2e-3)
    assert result.loss == pytest.approx(6 * (1 + np.log(2 * np.pi * sd**2)), abs=1e-3)
    assert result.runs["k"].iloc[0] == pytest.approx(0.5)


def test_a_resumed_study_is_the_one_that_was_not_stopped(write, tmp_path):
    file = write(**TABLES)
    cb.run(file, max_runs=9, seed=1)
    resumed = cb.run(file, max_runs=20, seed=1)
    whole = cb.run(file, max_runs=20, seed=1, out=tmp_path / "whole")
    assert resumed.runs["loss"].tolist() == whole.runs["loss"].tolist()


@pytest.mark.parametrize(
    ("name", "old", "new", "changes"),
    [
        ("model.xml", 'initialConcentration="2"', 'initialConcentration="3"', True),
        ("conditions.tsv", "c\t0", "c\t1", True),
        ("observables.tsv", "\tA\t", "\t2 * A\t", True),
        ("measurements.tsv", "\t6.0\t", "\t6.5\t", True),
        ("parameters.tsv", "0.5\t1", "0.5\t0", True),
        ("measurements.tsv", "1.52", "1.6", False),
        ("parameters.tsv", "100\t0.5", "10\t0.4", False),
    ],
)
def test_the_fingerprint_follows_what_shapes_the_outputs(write, read, name, old, new, changes):
    file = write(**TABLES)
    before, path = read(file).study.fingerprint(), file.with_name(name)
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    assert (read(file).study.fingerprint() != before) == changes


def test_a_worker_elsewhere_needs_no_files(write, read, tmp_path):
    run = read(write(**TABLES))
    recipe = pickle.loads(pickle.dumps(run.study.model.recipe()))
    [outcome] = recipe.make(tmp_path / "elsewhere").run([Task(1, 1, {"": {"k": 0.5}})])
    assert outcome.outputs["", "y"].values == pytest.approx(2 * np.exp(-TIMES / 2), rel=1e-6)


def test_the_command_line_checks_runs_and_reports(write):
    file, runner = write(**TABLES), CliRunner()
    checked = runner.invoke(app, ["check", str(file)])
    assert checked.exit_code == 0, checked.output
    assert "deviance" in checked.output
    assert runner.invoke(app, ["run", str(file), "--max-runs", "15"]).exit_code == 0
    assert "problem.yaml" in (file.with_suffix(".calibrant") / "report.html").read_text("utf-8")
