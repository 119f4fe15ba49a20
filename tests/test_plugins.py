"""A package installed beside Calibrant adds methods, metrics, likelihoods and readers."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hatchling.builders.wheel import WheelBuilder
from scipy import stats

import calibrant as cb
from calibrant.methods import METHODS
from calibrant.models.readers import READERS
from calibrant.problem.likelihood import LIKELIHOODS
from calibrant.problem.metrics import METRICS
from calibrant.testing import MethodContract

X = np.arange(1.0, 6.0)
Y = np.array([2.1, 3.9, 6.2, 7.9, 10.1])
STUDY = """
[model]
command = "{{{{python}}}} -S ./sim.py {{{{slope}}}}"
[parameters]
slope = {{ min = 1, max = 3 }}
[targets.y]
simulated = {{ file = "out.bin", {reader} }}
observed = [2, 4, 6]
[method]
name = "sweep"
points = 3
"""
SIMULATOR = """
import array, sys
slope = float(sys.argv[1])
open("out.bin", "wb").write(array.array("d", [-1, slope, 2 * slope, 3 * slope]).tobytes())
"""


def line(slope):
    return slope * X


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    [wheel] = WheelBuilder(str(Path(__file__).with_name("plugin"))).build(
        directory=str(folder), versions=["standard"]
    )
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture(autouse=True)
def installed(site, monkeypatch):
    def forget():
        for registry in (METHODS, METRICS, LIKELIHOODS, READERS):
            vars(registry).pop("_installed", None)

    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
    forget()
    yield
    forget()


class TestAnInstalledMethod(MethodContract):
    @pytest.fixture
    def method(self):
        return "random-walk"


@pytest.mark.parametrize("name", ["random-walk", "walks:RandomWalk"])
def test_an_optimiser_gets_the_standard_error_of_linear_regression(name):
    result = cb.calibrate(line, {"slope": (0, 5)}, Y, method=name, seed=1)
    slope = X @ Y / (X @ X)
    error = np.sqrt(((Y - slope * X) ** 2).sum() / 4 / (X @ X))
    assert result.best["slope"] == pytest.approx(slope, rel=1e-5)
    assert result.uncertainty.standard_error["slope"] == pytest.approx(error, rel=1e-3)


def test_a_sampler_returns_the_conjugate_posterior():
    parameters = {"slope": cb.Parameter(prior=stats.norm(2, 0.2))}
    result = cb.calibrate(line, parameters, Y, sigma=1.0, method="importance", seed=1)
    precision = 25 + X @ X
    assert result.posterior["mean"]["slope"] == pytest.approx((50 + X @ Y) / precision, abs=0.01)
    assert result.posterior["sd"]["slope"] == pytest.approx(precision**-0.5, rel=0.06)


def test_chains_get_r_hat():
    class Apart(cb.Method):
        method_kind = "sampler"

        def search(self, problem, evaluator, rng):
            evaluator.map([problem.start])
            chains = rng.normal([[[1.0]], [[3.0]]], 0.1, (2, 200, 1))
            return cb.Findings(tables={"samples": cb.samples_table(problem, chains)})

    assert cb.calibrate(line, {"slope": (0, 5)}, Y, method=Apart()).posterior.r_hat["slope"] > 1.5


@pytest.mark.parametrize(
    ("points", "weights", "cause"),
    [
        ([1.0, 2.0], None, r"the shape \(2,\)"),
        ([[1.0], [np.nan]], None, "not finite"),
        ([[1.0], [2.0]], [-3.0, -1.0], "exponential of log weights"),
    ],
)
def test_malformed_samples_are_refused(points, weights, cause):
    class Wrong(cb.Method):
        def search(self, problem, evaluator, rng):
            cb.samples_table(problem, points, weights)

    with pytest.raises(cb.StudyError, match=cause):
        cb.calibrate(line, {"slope": (0, 5)}, Y, method=Wrong())


def test_a_metric_and_a_likelihood_by_name(tmp_path):
    sweep = {"name": "sweep", "points": 3}
    peak = cb.calibrate(line, {"slope": (1, 3)}, Y, metric="peak-error", method=sweep)
    assert peak.loss == pytest.approx(0.1)
    store = tmp_path / "runs.db"
    cb.calibrate(line, {"slope": (1, 3)}, Y, likelihood="cauchy", method=sweep, store=store)
    assert cb.load(store).loss == pytest.approx(-2 * stats.cauchy.logpdf(Y - 2 * X).sum())


@pytest.mark.parametrize("name", ["doubles", "walks:read_doubles", "mine.py:read"])
def test_a_reader(project, name):
    project.write("sim.py", SIMULATOR)
    project.write("mine.py", "import numpy\nread = lambda path, skip: numpy.fromfile(path)[skip:]")
    project.write("study.toml", STUDY.format(reader=f'reader = "{name}", options = {{ skip = 1 }}'))
    result = cb.run(project.study, workers=2)
    assert (result.best, result.loss) == ({"slope": 2}, 0)


def test_editing_a_reader_starts_a_new_study(project):
    project.write("sim.py", SIMULATOR)
    project.write("mine.py", "import numpy\ndef read(path): return numpy.fromfile(path)[1:]")
    project.write("study.toml", STUDY.format(reader='reader = "mine.py:read"'))
    assert cb.run(project.study, workers=1).best == {"slope": 2}
    project.edit("[1:]", "[1:] * 2", "mine.py")
    assert cb.run(project.study, workers=1).best == {"slope": 1}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('reader = "double"', 'Did you mean "doubles"'),
        ('reader = "doubles", options = { skp = 1 }', "unexpected keyword argument 'skp'"),
        ('reader = "regex"', "is built in"),
    ],
)
def test_a_misnamed_reader_is_refused_before_any_run(project, keys, cause):
    project.write("sim.py", SIMULATOR)
    project.write("study.toml", STUDY.format(reader=keys))
    with pytest.raises(cb.StudyError, match=cause):
        cb.run(project.study)


def test_a_package_cannot_replace_a_built_in():
    assert METHODS.find("auto").__module__.startswith("calibrant.")


def test_a_broken_package_is_named_and_hides_nothing():
    command = [sys.executable, "-m", "calibrant", "methods"]
    listed = " ".join(subprocess.check_output(command, text=True).split())
    assert 'the method "broken" of the package walks cannot be imported' in listed
    assert "random-walk Random steps from the best point." in listed


def test_two_packages_with_one_name_are_not_guessed_between(tmp_path, monkeypatch):
    info = tmp_path / "rival-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: rival\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[calibrant.metrics]\npeak-error = rival:peak\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(cb.StudyError, match='"rival:peak", "walks:peak_error"'):
        cb.calibrate(line, {"slope": (1, 3)}, Y, metric="peak-error")
