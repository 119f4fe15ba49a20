"""The package works away from the checkout, from a wheel and from a git URL."""

import json
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def call(*command, cwd=None):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT)  # by an sdist
    return next(folder.glob("*.whl"))


def git_url(folder):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, pytest.param(git_url, marks=pytest.mark.slow)])
def test_an_installed_copy_runs_the_example(source, tmp_path):
    home = tmp_path / "env"
    venv.create(home, symlinks=True)
    # The dependencies are borrowed, to save downloading them again; this checkout is not.
    packages = Path(sysconfig.get_path("purelib", vars={"base": str(home)}))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python, calibrant = home / "bin/python", home / "bin/calibrant"
    flags = ["--no-deps", "--no-build-isolation", "--ignore-installed"]
    call(python, "-m", "pip", "install", *flags, source(tmp_path), cwd=tmp_path)
    assert str(home) in call(python, "-c", "import calibrant; print(calibrant)", cwd=tmp_path)
    call(calibrant, "init", "--example", "influenza", "flu", cwd=tmp_path)
    summary = json.loads(
        call(calibrant, "run", "flu/study.toml", "--json", "--max-runs", 8, cwd=tmp_path)
    )
    assert (summary["runs"], summary["failed"]) == (8, 0)
    assert "Plotly" in (tmp_path / "flu/study.calibrant/report.html").read_text(encoding="utf-8")
