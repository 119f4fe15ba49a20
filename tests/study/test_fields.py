"""Studies with array parameters, from the study file to the report."""

import json

import numpy as np
import pandas as pd
import pytest

import calibrant as cb
from calibrant.methods import method_names
from calibrant.report.tables import write_table

ZONES = np.array([[1, 1, 2], [5, 5, 2]])
TRUTH = np.array([[2, 2, 10], [0.5, 0.5, 10]])
MIXING = np.random.default_rng(0).random((12, 6))
ZONED = {"k": cb.Parameter(0.1, 100, scale="log", zones=ZONES), "c": (-1, 1)}


def mixed(k, c=0.0):
    return MIXING @ np.log10(k).ravel() + c * np.cos(np.arange(12))


OBSERVED = mixed(TRUTH) + 0.01 * np.random.default_rng(1).standard_normal(12)

STUDY = """
[model]
command = "{{python}} -S sim.py"
files = ["sim.py"]
templates = { "in.txt" = "in.tpl" }
arrays = { "k.npy" = "k", "half.csv" = "k / 2" }

[parameters]
k = { zones = "zones.txt", min = 0.1, max = 100, scale = "log", start = 3 }
depth = { value = [1, 2, 3] }

[targets.row]
simulated = { file = "out.csv", column = "k" }
observed = [2, 2, 10, 0.5, 0.5, 10]

[method]
name = "monte-carlo"
max_runs = 3
"""


@pytest.fixture
def command(project):
    project.write("study.toml", STUDY)
    project.write("zones.txt", "1 1 2\n5 5 2\n")
    project.write("in.tpl", "{{k}}\n{{k[1, 0]}}\n{{depth:3d}}\n")
    script = "print('k', *open('in.txt').read().split()[:6], sep='\\n', file=open('out.csv', 'w'))"
    project.write("sim.py", script)
    return project


def test_a_command_gets_the_array_in_templates_and_files(command):
    result, best = cb.run(command.study), command.results / "best"
    k, lines = result.best["k"], (best / "in.txt").read_text().splitlines()

    assert np.array_equal(np.loadtxt(lines[:2]), k)
    assert (float(lines[2]), lines[3]) == (k[1, 0], "  1  2  3")
    assert np.array_equal(np.load(best / "k.npy"), k)
    assert np.array_equal(np.loadtxt(best / "half.csv", delimiter=","), k / 2)
    assert result.loss == pytest.approx(np.sqrt(np.mean((k - TRUTH) ** 2)))
    assert json.loads(json.dumps(cb.load(command.study).to_dict()))["best"]["k"] == k.tolist()


def test_other_zones_start_a_new_study_and_other_bounds_do_not(command):
    first = cb.run(command.study).to_dict()["study"]
    command.edit("max = 100", "max = 200")
    assert cb.run(command.study).to_dict()["study"] == first
    command.write("zones.txt", "1 2 2\n5 5 2\n")
    assert cb.run(command.study).to_dict()["study"] != first


def test_a_wrong_index_and_a_coarse_format_are_found_before_any_run(command):
    command.write("in.tpl", "{{k}}\n{{k[2, 0]}}")
    with pytest.raises(cb.StudyError, match=r"in.tpl, line 2: .*index 2 is out of bounds"):
        cb.run(command.study)
    command.write("in.tpl", "{{k:.1f}}")
    assert any("rounds the cells" in each for each in cb.run(command.study).warnings)


@pytest.mark.parametrize("name", ["k.npz", "k.nc", "k.h5", "k.mat", "k.bin", "k.json", "k.asc"])
def test_other_libraries_read_the_array_files(tmp_path, name):
    import h5py
    import netCDF4
    import rasterio
    from scipy.io import loadmat

    from calibrant.models.templates.array_file import ArrayFile

    def through(opener, read):
        with opener(path) as file:
            return read(file)

    ArrayFile(name, "k").write({"k": TRUTH}, path := tmp_path / name)
    read = {
        ".npz": lambda: through(np.load, lambda file: file["k"]),
        ".nc": lambda: through(netCDF4.Dataset, lambda file: file["k"][:]),
        ".h5": lambda: through(h5py.File, lambda file: file["k"][:]),
        ".mat": lambda: loadmat(path)["k"],
        ".bin": lambda: np.fromfile(path).reshape(2, 3),
        ".json": lambda: json.loads(path.read_text()),
        ".asc": lambda: through(rasterio.open, lambda file: file.read(1)),
    }
    assert np.array_equal(read[path.suffix](), TRUTH)


def test_zones_fit_as_the_same_scalars_do():
    def by_name(a, b, d, c):
        return mixed(np.array([[a, a, b], [d, d, b]]), c)

    scalars = dict.fromkeys("abd", cb.Parameter(0.1, 100, scale="log")) | {"c": (-1, 1)}
    one, other = (
        cb.calibrate(*each, OBSERVED, method="least-squares", seed=1)
        for each in ((mixed, ZONED), (by_name, scalars))
    )
    assert one.best["k"] == pytest.approx(TRUTH, rel=0.1)
    assert one.uncertainty.to_numpy() == pytest.approx(other.uncertainty.to_numpy(), rel=1e-6)
    assert "k[zone 5]" in repr(one)


@pytest.mark.parametrize("method", method_names())
def test_every_method_takes_a_small_array(method):
    parameters = {"k": cb.Parameter(0.1, 100, scale="log", zones=ZONES, sd=1)}
    result = cb.calibrate(
        mixed, parameters, OBSERVED, sigma=0.3, method=method, max_runs=120, seed=1
    )

    assert result.loss == pytest.approx(
        np.sqrt(np.mean((mixed(**result.best) - OBSERVED) ** 2)) / 0.3
    )
    assert np.stack(result.runs["k"]).shape[1:] == (2, 3)
    assert any(name.startswith("k: ") for name in result.figures)
    json.dumps(result.to_dict(), allow_nan=False)


def test_a_method_refuses_an_array_past_its_size_and_names_another():
    field = {"k": cb.Parameter(0, 1, shape=(40, 20))}
    with pytest.raises(cb.StudyError, match=r'metropolis takes up to 100 .* 800. Use "ensemble-s'):
        cb.calibrate(lambda k: pytest.fail("it ran"), field, [1.0], method="metropolis")


@pytest.mark.parametrize("method", ["auto", "least-squares"])
def test_a_large_field_with_no_residuals_is_refused_at_once(method):
    field = {"k": cb.Parameter(0, 1, shape=(300, 200))}
    with pytest.raises(cb.StudyError, match=r'takes up to 1,000 .* Use "dds"'):
        cb.calibrate(lambda k: pytest.fail("it ran"), field, method=method)


def test_monte_carlo_draws_from_the_correlated_prior():
    field = {"k": cb.Parameter(shape=3, start=0, sd=1, correlation={"length": 2})}
    runs = cb.calibrate(lambda k: k[0], field, method="monte-carlo", max_runs=2000, seed=1).runs
    assert np.cov(np.stack(runs["k"]).T)[0] == pytest.approx(np.exp([0, -0.5, -1]), abs=0.08)


def test_mcmc_finds_the_linear_gaussian_posterior():
    field = {"k": cb.Parameter(shape=3, start=0, sd=1, correlation={"length": 2})}
    result = cb.calibrate(
        lambda k: k[:1], field, [2.0], sigma=0.5, method="metropolis", max_runs=4000, seed=1
    )
    across = np.exp([0, -0.5, -1])

    assert result.posterior["mean"].tolist() == pytest.approx(across * 2 / 1.25, abs=0.1)
    assert result.posterior["sd"].tolist() == pytest.approx(np.sqrt(1 - across**2 / 1.25), rel=0.1)
    assert np.stack(result.samples["k"]).mean(axis=0) == pytest.approx(result.posterior["mean"])
    assert result.figures["k: spread"].data[0].y == pytest.approx(result.posterior["sd"], rel=0.01)


def test_stages_hold_and_hand_on_an_array_and_resume(tmp_path):
    stages = [
        {"name": "least-squares", "parameters": ["k"]},
        {"name": "least-squares", "parameters": ["c"]},
    ]
    first, again = (
        cb.calibrate(mixed, ZONED, OBSERVED, method=stages, seed=1, store=tmp_path / "runs.db")
        for _ in range(2)
    )
    held = np.stack(first.runs.query("stage == 2")["k"])

    assert (held == first.best["k"]).all()
    assert first.best["k"] == pytest.approx(TRUTH, rel=0.1)
    assert len(again.runs) == len(first.runs)
    assert first.predict(k=TRUTH).to_numpy()[0] == pytest.approx(mixed(TRUTH, first.best["c"]))


def test_a_function_may_write_to_its_arrays():
    def spoil(k, depth):
        depth += 1
        k *= depth
        return k

    parameters = {"k": cb.Parameter(0, 9, shape=3), "depth": np.array([0.0, 1, 3])}
    result = cb.calibrate(spoil, parameters, [4.0, 4, 4], method="least-squares", seed=1)
    assert result.best["k"] == pytest.approx([4, 2, 1])


def test_experiments_may_differ_in_an_array():
    experiments = {
        "a": {"constants": {"x": [1, 2]}, "observed": {"y": [2, 4]}},
        "b": {"constants": {"x": [3, 4, 5]}, "observed": {"y": [6, 8, 10]}},
    }
    result = cb.calibrate(
        lambda a, x: a * x, {"a": (0, 9)}, targets={"y": {}}, experiments=experiments, seed=1
    )
    assert result.best["a"] == pytest.approx(2)


def test_an_export_has_a_column_for_each_cell(tmp_path):
    result = cb.calibrate(mixed, ZONED, OBSERVED, method="sobol", max_runs=4)
    write_table(result.runs, tmp_path / "runs.csv")
    write_table(result.runs, tmp_path / "runs.json")

    table, cells = pd.read_csv(tmp_path / "runs.csv"), np.stack(result.runs["k"])
    assert table["k[1, 2]"].tolist() == pytest.approx(cells[:, 1, 2])
    assert [row["k"] for row in json.loads((tmp_path / "runs.json").read_text())] == cells.tolist()


def test_the_maps_show_the_ensembles_mean_and_spread_without_masked_cells():
    mask = np.ones((8, 6))
    mask[0, 0] = 0
    field = cb.Parameter(start=5, sd=0.5, scale="log", mask=mask, correlation={"length": 4})
    result = cb.calibrate(
        lambda k: np.log10(k[4]),
        {"k": field},
        np.ones(6),
        sigma=0.1,
        method="ensemble-smoother",
        seed=1,
    )
    members = np.log10(result.ensemble["k"])

    for name, wanted in (("mean", members.mean(axis=0)), ("spread", members.std(axis=0, ddof=1))):
        shown = np.array(result.figures[f"k: {name}"].data[0].z, dtype=float)
        assert np.allclose(shown, np.where(mask, wanted, np.nan), atol=0.006, equal_nan=True)


def test_thousands_of_scalars_are_summarised_by_group():
    parameters = {f"k_{i}": cb.Parameter(0, 1, start=0) for i in range(1500)}
    parameters |= {f"w{i}": cb.Parameter(0, 4, start=i / 5, group="wells") for i in range(1, 6)}
    result = cb.calibrate(lambda **v: sum(v.values()), parameters, method="dds", max_runs=5, seed=1)
    rows = [line.split() for line in repr(result).splitlines()]

    assert len(rows) < 15
    assert ["k_*", "1,500", "0", "0", "0", "1,500"] in rows
    assert ["wells", "5", "0.2", "0.6", "1", "0"] in rows
    assert result.warnings[0].startswith("1,500 of the 1,505 values are at a bound")
    assert result.verdict


def test_a_summary_of_many_groups_and_targets_stays_under_60_lines():
    parameters = {f"p{i}": cb.Parameter(0, 1, group=chr(0x100 + i // 2)) for i in range(200)}
    observed = {f"t{i}": [1.0] for i in range(100)}
    result = cb.calibrate(
        lambda **v: {name: [v["p0"]] for name in observed},
        parameters,
        observed,
        method="sobol",
        max_runs=2,
    )
    assert len(repr(result).splitlines()) < 56
    assert "2 runs, 0 failed" in repr(result)
