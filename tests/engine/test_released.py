"""Studies begun with release 0.1.0 resume as the same study, and repeat one run to verify it."""

import json
import pkgutil
import runpy
import shutil
import sys
from pathlib import Path

import pytest

import calibrant as cb
from calibrant.models.command.model import CommandModel
from calibrant.models.fingerprint import labels
from calibrant.models.fingerprint.functions import function_fingerprint
from calibrant.models.function.model import FunctionModel

RELEASED = Path(__file__).with_name("released")
BEGUN = json.loads((RELEASED / "begun.json").read_text())


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(RELEASED, tmp_path / "copy")


@pytest.fixture
def executed(monkeypatch):
    """The tasks that reach a model."""
    found = []
    for kind in (CommandModel, FunctionModel):

        def run(self, tasks, original=kind.run):
            found.extend(tasks)
            return original(self, tasks)

        monkeypatch.setattr(kind, "run", run)
    return found


def stored_runs(folder, name):
    return cb.load(folder / "runs.db", study=BEGUN["studies"][name]).runs


def resume(folder, name):
    return runpy.run_path(str(folder / "begin.py"))["run"](name)


@pytest.mark.parametrize("name", BEGUN["studies"])
def test_resumes_as_the_same_study(folder, executed, name):
    before = stored_runs(folder, name)
    result = resume(folder, name)
    assert len(before) == 3
    assert stored_runs(folder, name).equals(before)
    # A lambda is digested by its bytecode, so even 0.1.0 resumes it only on the same minor
    # version of Python. On any other, all that is promised is that its runs are kept.
    if name != "lambda" or sys.version_info[:2] == (3, 11):
        assert result.to_dict()["study"] == BEGUN["studies"][name]
        assert result.runs.equals(before)
        assert len(executed) == 1


@pytest.mark.parametrize(
    ("name", "file", "old", "new"),
    [("readers.toml", "plain.tpl", ".6f", ".7f"), ("plain", "objects.py", "-k *", "-2 * k *")],
)
def test_an_edited_model_starts_a_new_study(folder, executed, name, file, old, new):
    (folder / file).write_text((folder / file).read_text().replace(old, new))
    assert resume(folder, name).to_dict()["study"] not in BEGUN["studies"].values()
    assert len(executed) >= 3


def test_public_names_keep_their_digests_wherever_they_move():
    today = {
        name: function_fingerprint(pkgutil.resolve_name(name))[labels.FUNCTION]
        for name in BEGUN["public"]
    }
    assert today == BEGUN["public"]
