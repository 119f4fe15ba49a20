"""`morris` and `sobol-indices` against functions whose indices are known exactly."""

import json
import sys

import numpy as np
import pytest
from scipy import stats

import calibrant as cb

both = pytest.mark.parametrize("method", ["morris", "sobol-indices"])
CUBE = dict.fromkeys(("x", "y", "z"), (-np.pi, np.pi))
SQUARE = {"a": (0, 1), "b": (0, 1)}


def ishigami(x, y, z):
    return np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)


def analyse(model, parameters, method, runs, **keywords):
    keywords = {"vectorized": True, "seed": 1} | keywords
    return cb.calibrate(model, parameters, method=method, max_runs=runs, **keywords)


def test_sobol_indices_are_the_ishigami_functions():
    x, y, xz = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 7**2 / 8, 0.1**2 * np.pi**8 * 8 / 225
    result = analyse(ishigami, CUBE, "sobol-indices", 5 * 1024)
    table, variance = result.sensitivity, x + y + xz
    for order, parts in (("first_order", [x, y, 0]), ("total_order", [x + xz, y, xz])):
        misses = np.abs(table[order] - np.array(parts) / variance)
        assert (misses < np.minimum(0.03, table[f"{order}_margin"])).all()
    assert (len(result.runs), result.stopped, result.warnings) == (5 * 1024, "finished", [])


def test_morris_finds_the_ishigami_functions_effects_on_four_levels():
    table = analyse(ishigami, CUBE, "morris", 800).sensitivity
    # Every step in y is between sin² = 0 and 3/4, over two thirds of the range.
    assert table.mu_star["y"] == pytest.approx(7 * 0.75 * 1.5)
    step = np.sin(np.pi / 3) * 1.5
    for name, exact in (("x", 1 + 0.1 * np.pi**4 * 41 / 81), ("z", 0.1 * np.pi**4 * 40 / 81)):
        assert abs(table.mu_star[name] - step * exact) < 2 * table.mu_star_margin[name]


def test_morris_effects_of_a_plane_are_its_rises_over_each_range():
    parameters = {"a": (0, 2), "b": cb.Parameter(1, 1000, scale="log"), "c": (0, 1)}
    table = analyse(lambda a, b, c: np.log10(b) - 5 * a, parameters, "morris", 42).sensitivity
    assert table.mu.to_dict() == pytest.approx({"a": -10, "b": 3, "c": 0})
    assert table.sigma.max() < 1e-9


def test_morris_tries_every_choice():
    parameters = {"kind": cb.Parameter(choices=list("uvwxyz")), "a": (0, 1)}
    result = analyse(lambda kind, a: a + (kind == "v"), parameters, "morris", 90, vectorized=False)
    assert set(result.runs.kind) == set("uvwxyz")
    assert result.sensitivity.mu_star["kind"] > 0
    assert np.isnan(result.sensitivity.mu["kind"])


def test_sobol_indices_follow_priors_log_scales_integers_and_choices():
    parameters = {
        "a": stats.norm(5, 2),
        "b": cb.Parameter(1, 1e6, scale="log"),
        "n": cb.Parameter(1, 6, integer=True),
        "k": cb.Parameter(choices=[0, 3]),
    }
    result = analyse(lambda a, b, n, k: a + np.log10(b) + n + k, parameters, "sobol-indices", 1200)
    variances = np.array([4, 3, 35 / 12, 9 / 4])
    shares = variances / variances.sum()
    assert result.sensitivity.total_order.to_numpy() == pytest.approx(shares, abs=0.03)


@both
def test_each_of_several_targets_is_analysed_after_the_loss(method):
    table = analyse(lambda a, b: {"u": a, "v": 2 * b}, SQUARE, method, 400).sensitivity
    size = table.set_index("target", append=True)[
        "mu_star" if method == "morris" else "total_order"
    ]
    assert table.target.unique().tolist() == ["loss", "u", "v"]
    assert size["b", "u"] == size["a", "v"] == 0 < size["a", "loss"] < size["b", "loss"]


@both
@pytest.mark.parametrize("trouble", ["failed", "refused"])
def test_a_failed_or_refused_run_is_left_out_with_its_block(method, trouble):
    def model(a, b):
        return np.where(a > 0.9, np.nan, b)

    constraints = ["a <= 0.9"] if trouble == "refused" else []
    result = analyse(model, SQUARE, method, 300, constraints=constraints)
    assert any("are left out" in warning for warning in result.warnings)
    assert (result.sensitivity.drop(columns="target").loc["a"].filter(regex="mu|total") == 0).all()


@both
def test_says_why_there_are_no_indices(method):
    for model, runs, words in ((np.add, 5, "Raise max_runs"), (lambda a, b: 0 * a, 99, "No param")):
        result = analyse(lambda a, b, model=model: model(a, b), SQUARE, method, runs)
        assert result.sensitivity is None
        assert any(words in warning for warning in result.warnings)


def test_an_extended_study_has_the_indices_of_an_unbroken_one(tmp_path):
    analyse(ishigami, CUBE, "sobol-indices", 103, store=tmp_path)
    extended = analyse(ishigami, CUBE, "sobol-indices", 300, store=tmp_path)
    assert extended.sensitivity.equals(analyse(ishigami, CUBE, "sobol-indices", 300).sensitivity)


@both
def test_a_missing_extra_is_reported_before_any_run(method, monkeypatch):
    monkeypatch.setitem(sys.modules, "SALib", None)
    with pytest.raises(cb.StudyError, match=r'needs SALib.*pip install "\.\[bayes\]"$'):
        analyse(lambda a, b: pytest.fail("it was run"), SQUARE, method, 99)


@both
def test_reaches_the_terminal_the_json_and_the_report(method, tmp_path):
    result = analyse(ishigami, CUBE, method, 200)
    assert "Sensitivity of loss:" in repr(result)
    records = json.loads(json.dumps(result.to_dict(), allow_nan=False))["sensitivity"]
    assert records == result.sensitivity.reset_index().to_dict("records")
    assert 'id="sensitivity"' in result.report(tmp_path / "s.html").read_text(encoding="utf-8")
