"""A store written in format 1 opens whole, and resumes, in every release."""

import json
import shutil
from pathlib import Path

import pytest

import calibrant as cb

# What each study of kinds/runs.db held when it was written, by the name of its file.
KINDS = json.loads(Path(__file__).with_name("format_1").joinpath("kinds/held.json").read_text())


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "copy")


def test_opens_whole(folder):
    result = cb.load(folder / "runs.db")
    assert result.best == pytest.approx(
        {"k": 0.3162278, "n": 1, "shape": "flat", "half_life": 2.191924}
    )
    assert result.runs.status.value_counts().to_dict() == {"ok": 23, "failed": 6}
    assert result.metrics.value.tolist() == pytest.approx([0.1320922, 0.1745012, 1])
    assert result.pairs.observed.tolist() == [2.2, 1.4, 0.7]
    assert (result.method, len(result.front)) == ("sweep, nsga2", 2)
    assert result.report(folder / "report.html").exists()


def test_resumes_and_extends(folder):
    before = cb.load(folder / "runs.db").runs
    text = (folder / "study.toml").read_text()
    (folder / "study.toml").write_text(text.replace("max_runs = 12", "max_runs = 30"))
    after = cb.run(folder / "study.toml", workers=1, out=folder).runs
    assert after[: len(before)].equals(before)
    assert len(after) > len(before)
    assert (after.stage == 1).sum() == 18


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_method_opens_whole(folder, kind):
    result = cb.load(folder / "kinds/runs.db", study=KINDS[kind]["study"])
    assert result.best == pytest.approx(KINDS[kind]["best"])
    for name, held in KINDS[kind]["tables"].items():
        table = getattr(result, name)
        assert len(table) == held["rows"]
        assert table[list(held["sums"])].sum().to_dict() == pytest.approx(held["sums"])
    assert result.report(folder / "report.html").exists()


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_method_resumes_and_extends(folder, kind):
    before = cb.load(folder / "kinds/runs.db", study=KINDS[kind]["study"]).runs
    more = len(before) + 30
    after = cb.run(folder / f"kinds/{kind}.toml", workers=1, out=folder / "kinds", max_runs=more)
    assert after.to_dict()["study"] == KINDS[kind]["study"]
    assert after.runs[: len(before)].equals(before)
    assert len(before) < len(after.runs) <= more
