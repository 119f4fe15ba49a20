import numpy as np
import pandas as pd
import pytest

import calibrant as cb

STUDY = """
[model]
function = "model.py:line"
[parameters]
K = [0, 4]
k = [0, 4]
n = { min = 1, max = 3, integer = true }
offset = 1.5
[targets.y]
observed = [3.5, 5.5, 7.5]
[method]
name = "sweep"
points = 2
"""
MODEL = """
def line(K, k, n, offset):
    return [offset + K * t + k * n for t in range(3)]
"""
HEADER = "K,k,n,y[0],y[1],y[2]\n"


@pytest.fixture
def line(project):
    project.write("study.toml", STUDY)
    project.write("model.py", MODEL)
    return project


def test_the_command_stores_a_spreadsheets_table_once_and_marks_its_runs(line):
    text = "\ufeffRuns of May\r\nn;K;k;who;y_3;y_1;y_2\r\n1;2,0;2;me;7,5;3,5;5,5\r\n1;9,0;0;me;19,5;1,5;10,5\r\n"  # noqa: E501
    (line.folder / "old.csv").write_bytes(text.encode())
    said = line.cli("import", "study.toml", "old.csv").stdout
    assert "Imported 2 runs" in said
    assert "exclude 1" in said
    assert "not used: who" in said
    assert "Imported 0 runs" in line.cli("import", "study.toml", "old.csv").stdout
    stored = cb.load(line.study)
    assert (stored.loss, stored.best["K"], stored.best["k"]) == (0, 2, 2)
    assert stored.report(line.folder / "report.html").exists()
    runs = cb.run(line.study, workers=1).runs
    assert runs.origin.tolist() == ["imported"] * 2 + ["run here"] * 8
    assert runs.status[:2].tolist() == ["ok", "excluded"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (HEADER + "1,1,1,2,3,4\n\n1,x,1,2,3,4\n", 'line 4: k is "x"'),
        (HEADER + "1,1,1,2,3,4\n1,,1,2,3,4\n", "line 3: k is blank"),
        (HEADER + "1,1,1,2,3,4\n1,1,1.5,2,3,4\n", "line 3: n is 1.5, and must be a whole"),
        (HEADER + "1,1,1,2,3,4\n1,1,2,2,,4\n", "line 3: targets.y"),
        ("K,k,n,loss\n1,1,1,2\n1,1,2,inf\n", "line 3: loss is inf"),
        ("K,k,n,offset,loss\n1,1,1,1.5,2\n1,1,2,2,1\n", "line 3: offset is 2"),
        ("K,k,n,y1,y2\n1,1,1,2,3\n", "line 2: targets.y"),
        ("K,n,loss\n1,1,2\n", 'no column holds the parameter "k"'),
        ("K,k,n,rmse,nse\n1,1,1,2,0\n", "no column holds the runs' results"),
    ],
)
def test_a_bad_row_is_refused_by_line_and_nothing_is_stored(line, table, message):
    with pytest.raises(cb.StudyError, match=f"old.csv: {message}"):
        cb.run(line.study, runs=line.write("old.csv", table))
    assert not (line.folder / "study.calibrant" / "runs.db").exists()


def square(x):
    return (x - 0.3) ** 2


def test_an_exported_table_saves_its_runs(tmp_path):
    calls = []

    def model(x):
        calls.append(x)
        return square(x) if x < 0.9 else np.nan

    keywords = {"method": "sobol", "seed": 1, "max_runs": 16}
    first = cb.calibrate(model, {"x": (0, 1)}, **keywords)
    first.runs.to_csv(tmp_path / "runs.csv")
    calls.clear()
    second = cb.calibrate(model, {"x": (0, 1)}, runs=tmp_path / "runs.csv", **keywords)
    assert (second.runs.origin == "imported").sum() == 16
    assert set(first.runs.x[first.runs.status == "ok"]) & set(calls) == {first.best["x"]}


def test_a_table_of_another_model_is_set_aside_with_a_warning():
    wrong = pd.DataFrame({"x": [0.1, 0.5, 0.8], "loss": [3.0, 1.0, -2.0]})
    result = cb.calibrate(square, {"x": (0, 1)}, runs=wrong, seed=1)
    assert result.best["x"] == pytest.approx(0.3, abs=1e-4)
    assert result.runs.status[:3].tolist() == ["excluded", "excluded", "ok"]
    assert any("-2 there and 0.25 here" in each for each in result.warnings)


def test_rounded_numbers_pass_but_the_reported_loss_is_exact():
    rounded = {"x": [0.1, 0.32123, 0.8], "loss": [0.04, 0.0004, 0.25]}
    result = cb.calibrate(square, {"x": (0, 1)}, runs=rounded, method="sobol", max_runs=1, seed=3)
    assert (result.loss, set(result.runs.status)) == (square(0.32123), {"ok"})


def test_labelled_columns_pair_by_key():
    observed = pd.Series([4.0, 1.0], index=pd.Index([4, 1], name="t"))
    table = [{"a": 1.0, "y[1]": 1.0, "y[2]": 2.0, "y[4]": 4.0}]

    def model(a):
        return pd.Series([a, 2 * a, 4 * a], index=pd.Index([1, 2, 4], name="t"))

    result = cb.calibrate(model, {"a": (0, 5)}, {"y": observed}, runs=table, max_runs=1)
    assert (result.loss, result.best) == (0, {"a": 1})


def test_warns_of_a_best_run_that_was_imported_and_fails_here():
    def model(x):
        return square(x) if x < 0.9 else np.nan

    keywords = {"method": "sobol", "seed": 1, "max_runs": 4}
    for x, loss, is_confirmed in [(0.95, 0.0, False), (0.3, 0.0, True)]:
        result = cb.calibrate(model, {"x": (0, 1)}, runs=[{"x": x, "loss": loss}], **keywords)
        assert result.best == {"x": x}
        assert any("no run here has confirmed" in each for each in result.warnings) != is_confirmed
