import functools
import warnings

import pytest

import calibrant as cb
from calibrant.cli.trial_text import trial_lines
from calibrant.diagnostic import Diagnostic, collecting, warn
from calibrant.formats.study_file import read_study
from calibrant.problem.pairing.pairs import Pairing
from calibrant.tables import files
from tests.diagnostics.test_declaration import three_random_points
from tests.diagnostics.test_verdict import fit, said
from tests.report.test_page import Page

OF_TABLE = Diagnostic("fit", "doubtful", "The table is odd.", "Line 3 shows it.", "Mend it.")
OF_PAIRING = Diagnostic("residuals", "doubtful", "The pairs are odd.", advice="Shift them.")


def warning_from(monkeypatch, owner, name, diagnostic):
    original = getattr(owner, name)

    @functools.wraps(original)
    def wrapper(*arguments, **keys):
        warn(diagnostic)
        return original(*arguments, **keys)

    monkeypatch.setattr(owner, name, wrapper)


@pytest.fixture
def study_file(tmp_path, monkeypatch):
    """A study whose table and pairing each raise a warning."""
    warning_from(monkeypatch, files, "check_size", OF_TABLE)
    warning_from(monkeypatch, Pairing, "__init__", OF_TABLE)
    warning_from(monkeypatch, Pairing, "simulated", OF_PAIRING)
    (tmp_path / "line.py").write_text("def line(a):\n    return [a, 2 * a, 3 * a]\n")
    (tmp_path / "y.csv").write_text("y\n2.1\n3.9\n6.1\n")
    (tmp_path / "study.toml").write_text(
        '[model]\nfunction = "line:line"\n[parameters]\na = { min = 0, max = 5 }\n'
        '[targets.y]\nobserved = { file = "y.csv", column = "y" }\n'
        '[method]\nname = "least-squares"\n'
    )
    return tmp_path / "study.toml"


def test_check_shows_warnings_about_tables_and_pairing(study_file, tmp_path):
    text = "\n".join(trial_lines(read_study(study_file), tmp_path / "check"))

    assert [text.count(f"Warning: {each}") for each in (OF_TABLE, OF_PAIRING)] == [1, 1]


def test_they_reach_every_view_of_a_result_also_from_the_store(study_file, tmp_path):
    with warnings.catch_warnings(action="error", category=UserWarning):
        result = cb.run(study_file, workers=1, seed=1)
        (tmp_path / "y.csv").unlink()
        loaded = cb.load(tmp_path / "study.calibrant" / "runs.db")

    assert loaded.warnings == result.warnings == [str(OF_TABLE), str(OF_PAIRING)]
    assert loaded.verdict == result.verdict
    page = Page(loaded.report(tmp_path / "page.html").read_text("utf-8"))
    for each in (OF_TABLE, OF_PAIRING):
        assert f"Warning: {each}" in str(loaded)
        assert f"{each.message} {each.evidence} {each.advice}" in said(loaded, each.topic)
        assert page.text.count(each.message) == 1
    assert "10 pairs" in said(loaded, "residuals")  # the topic's own finding stands beside it


def test_a_warning_goes_once_its_cause_is_mended(study_file, monkeypatch):
    cb.run(study_file, workers=1)
    monkeypatch.undo()

    assert cb.run(study_file, workers=1).warnings == []


def test_a_methods_warnings_may_be_text_or_diagnostics(tmp_path):
    note = Diagnostic.note("A file was renamed.")
    method = three_random_points("Mine", cb.Findings(warnings=["Text.", OF_TABLE, note]))
    fit(method=method, store=tmp_path / "runs.db")

    result = cb.load(tmp_path / "runs.db")

    assert result.warnings[-3:] == ["Text.", str(OF_TABLE), "A file was renamed."]
    assert "Text." in said(result, "convergence", "doubtful")
    assert OF_TABLE.evidence in said(result, "fit")
    assert "renamed" not in str(result.verdict)


def test_a_warning_that_nothing_collects_is_a_python_warning():
    with collecting() as collected:
        warn(OF_PAIRING)
    with pytest.warns(UserWarning, match="The table is odd"):
        warn(OF_TABLE)

    assert collected == [OF_PAIRING]


@pytest.mark.parametrize(("least", "is_at_bound"), [(0.6, False), (0.002, False), (-1, True)])
def test_a_small_value_in_a_very_wide_range_is_not_at_its_bound(least, is_at_bound):
    parameters = {"x": cb.Parameter(min=0, max=1e10, start=max(least, 0))}
    result = cb.calibrate(lambda x: (x - least) ** 2, parameters, max_runs=10, seed=1)
    assert result.best["x"] == pytest.approx(max(least, 0))
    assert any("at its bound" in each for each in result.warnings) == is_at_bound
