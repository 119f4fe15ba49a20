"""A store written in format 2 opens whole, and resumes, in every release."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import calibrant as cb


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).with_name("format_2"), tmp_path / "copy")


def test_imported_runs_and_a_warm_start_open_and_resume(folder):
    before = cb.load(folder / "runs.db", study=1)
    assert before.best == pytest.approx({"a": 2.0061375, "b": 0.5022128})
    assert before.runs.origin.value_counts().to_dict() == {"run here": 41, "imported": 2}
    after = cb.run(folder / "warm.toml", workers=1, out=folder)
    assert after.to_dict()["study"] == 1
    assert after.runs[:43].equals(before.runs)
    assert after.loss == pytest.approx(before.loss)


def test_arrays_open_and_resume(folder):
    before = cb.load(folder / "runs.db", study=2)
    expected = [[0.50283604, 0.49359132, 0.18036282], [0.2868171, 0.75627557, 0.89270333]]
    np.testing.assert_allclose(before.best["k"], expected, rtol=1e-7)
    after = cb.run(folder / "arrays.toml", workers=1, out=folder, max_runs=12)
    assert (after.to_dict()["study"], len(after.runs)) == (2, 12)
    assert after.runs.loss[:8].equals(before.runs.loss)
