"""Fuzzy systems, against the five layers worked one number at a time."""

import itertools
import re

import numpy as np
import pytest

import calibrant as cb
from calibrant.formats.parameter_table import read_parameter_table
from calibrant.formats.parameters import as_parameters
from calibrant.sim.fuzzy import FuzzySystem, Variable

SIGNS = ["negative", "zero", "positive"]
X, Y = Variable("x", -1, 1, SIGNS), Variable("y", -10, 10, ["down", "up"])
Z = Variable("z", -3, 3, list("abcde"))
LABELLED, BARE = Variable("u", -5, 5, SIGNS), Variable("u", -5, 5)


def drawn(system, rng, size=None):
    return {
        name: rng.choice(p.choices, size) if p.choices else rng.uniform(p.min, p.max, size)
        for name, p in system.parameters().items()
    }


def by_hand(inputs, output, values, point):
    total = weights = 0.0
    for labels in itertools.product(*(variable.labels for variable in inputs)):
        memberships = []
        for variable, label, x in zip(inputs, labels, point, strict=True):
            c, a, b = (
                values[f"{variable.name}_{label}_{k}"] for k in ("centre", "width", "exponent")
            )
            memberships.append(1 / (1 + abs((x - c) / a) ** (2 * b)))
        then = values["u_if_" + "_".join(labels)]
        total += min(memberships) * (values[f"u_{then}_centre"] if output.labels else then)
        weights += min(memberships)
    return total / weights


@pytest.mark.parametrize("output", [LABELLED, BARE], ids=["labelled", "bare"])
@pytest.mark.parametrize("inputs", [[X], [X, Y], [Y, Z, X]], ids=len)
def test_runs_and_points_at_once_equal_each_by_hand(inputs, output):
    rng = np.random.default_rng(1)
    system = FuzzySystem(inputs, output)
    values = drawn(system, rng, 4)
    points = rng.uniform(-2, 2, (len(inputs), 4, 4))  # as many points as runs, to catch a mix-up
    runs = [{name: column[run] for name, column in values.items()} for run in range(4)]
    each = np.array(
        [
            [[by_hand(inputs, output, run, p) for p in row.T] for row in points.swapaxes(0, 1)]
            for run in runs
        ]
    )
    tuned = system.tuned(values)

    assert tuned(*points) == pytest.approx(each[range(4), range(4)])
    assert tuned(*points[:, 0]) == pytest.approx(each[:, 0])
    assert tuned(*points[:, 0, 0]) == pytest.approx(each[:, 0, 0])
    assert system.tuned(runs[2])(*points) == pytest.approx(each[2])
    assert system.tuned(runs[2])(*points[:, 1, 3]) == pytest.approx(each[2, 1, 3])


def test_inputs_broadcast_and_may_be_named():
    system = FuzzySystem([X, Y], BARE)
    system = system.tuned(drawn(system, np.random.default_rng(1)))

    grid = system(y=[[-1], [4]], x=[0.1, 0.2, 0.3])

    assert grid.shape == (2, 3)
    assert grid[1] == pytest.approx(system([0.1, 0.2, 0.3], y=4))
    assert isinstance(system(0.1, 4), float)


def test_a_system_written_by_hand():
    heat = Variable("heat", 0, 40, {"cold": (10, 10, 1), "hot": (30, 10, 1)})
    fan = Variable("fan", 0, 100, {"slow": 20, "fast": 80})

    system = FuzzySystem(heat, fan, {"cold": "slow", "hot": "fast"})

    assert system([10, 20]) == pytest.approx([(20 + 80 / 5) / (1 + 1 / 5), 50])
    assert system.rules().splitlines() == [
        "if heat is cold then fan is slow (20)",
        "if heat is hot then fan is fast (80)",
    ]
    assert system.parameters()["fan_if_hot"].start == "fast"


def test_far_inputs_give_numbers_and_missing_ones_do_not():
    system = FuzzySystem(X, BARE, {"negative": -3, "positive": 6})

    assert system([1e200, -np.inf, np.nan]) == pytest.approx([1, 1, np.nan], nan_ok=True)


@pytest.mark.parametrize("output", [LABELLED, BARE, Variable("u", -1, 1, ["left", "right"])])
@pytest.mark.parametrize("inputs", [[X, Z], [X, Y]])
def test_a_symmetric_system_is_odd(inputs, output):
    rng = np.random.default_rng(2)
    system = FuzzySystem(inputs, output, symmetric=True)
    tuned, points = system.tuned(drawn(system, rng, 5)), rng.normal(size=(2, 7))

    assert tuned(*-points) == pytest.approx(-tuned(*points))
    assert tuned(*points).any()


def test_symmetry_leaves_four_of_nine_rules_and_mirrors_those_given():
    rules = {("negative", "zero"): "negative", ("zero", "zero"): "zero"}
    system = FuzzySystem([X, Variable("y", -1, 1, SIGNS)], LABELLED, rules, symmetric=True)

    assert len([name for name in system.parameters() if "_if_" in name]) == 4
    assert "if x is positive and y is zero then u is positive (5)" in system.rules()
    assert "if x is negative and y is zero then u is negative (-5)" in system.rules()


def test_labels_keep_their_order_anywhere_in_the_bounds():
    parameters = FuzzySystem(Variable("x", 0, 200, list("abc")), BARE).parameters()

    bounds = [parameters[f"x_{label}_centre"].bounds for label in "abc"]

    assert bounds == [(-60, 50), (50, 150), (150, 260)]


def test_tuning_leaves_the_original_and_passes_over_other_parameters():
    system = FuzzySystem(X, BARE)

    tuned = system.tuned({"u_if_zero": 40, "x_offset": 3})

    assert (system(0), tuned(0)) == pytest.approx((0, 40 / (1 + 2 / 17)))
    assert tuned.parameters()["u_if_zero"].max == 40


@pytest.mark.parametrize(
    "labels",
    [SIGNS, ["1", "2"], ["very low", "low, but", "true", "a|b", "it's"], ["off", "none", "NA"]],
)
def test_the_table_of_parameters_reads_back(tmp_path, labels):
    system = FuzzySystem([X, Y], Variable("u", 0, 1, labels))

    system.write_parameters(tmp_path / "p.csv")

    assert as_parameters(read_parameter_table(tmp_path / "p.csv")) == system.parameters()


def test_a_study_recovers_the_rules():
    system = FuzzySystem(X, LABELLED)
    truth = {"u_if_negative": "positive", "u_if_zero": "negative", "u_if_positive": "zero"}
    x = np.linspace(-1, 1, 9)
    rules = {name: p for name, p in system.parameters().items() if p.choices}

    result = cb.calibrate(
        lambda **values: system.tuned(values)(x), rules, system.tuned(truth)(x), vectorized=True
    )

    assert result.best == truth


def test_the_figure_has_a_curve_for_each_label_and_keeps_text_as_text():
    figure = FuzzySystem([X, Variable("y", 0, 4, ["<b>"])], BARE).figure()

    assert [curve.name for curve in figure.data] == [*SIGNS, "&lt;b&gt;"]
    assert np.interp([0, 0.5], figure.data[1].x, figure.data[1].y) == pytest.approx([1, 0.5])


@pytest.mark.parametrize(
    ("mistake", "text"),
    [
        (lambda: Variable("x", 1, 1, SIGNS), "x: the range is 1 to 1"),
        (lambda: Variable("x", 0, 1, 3), "x: labels must be a list of names"),
        (lambda: Variable("x", 0, 1, ["a", "a"]), "each once"),
        (lambda: FuzzySystem([], BARE), "one or more inputs"),
        (lambda: FuzzySystem(Variable("x", 0, 1), BARE), "x: an input needs labels"),
        (lambda: FuzzySystem([X, X], BARE), 'two variables are called "x"'),
        (lambda: FuzzySystem(Variable("x", 0, 1, {"a": 1}), BARE), "(centre, width, exponent)"),
        (lambda: FuzzySystem(X, Variable("u", 0, 1, {"a": 1, "b": 0})), "from low to high"),
        (lambda: FuzzySystem(X, Variable("u", 0, 1), symmetric=True), "u: in a symmetric system"),
        (lambda: FuzzySystem(X, BARE, {"zero": 1}, symmetric=True), "opposite outputs"),
        (lambda: FuzzySystem(X, BARE, {"negative": 1, "positive": 1}, symmetric=True), "opposite"),
        (lambda: FuzzySystem([X, Y], BARE, {("up", "zero"): 1}), "one label of each input"),
        (lambda: FuzzySystem(X, BARE, {"zero": "big"}), "u has no labels"),
        (lambda: FuzzySystem(X, LABELLED, {"zero": "zeroo"}), 'Did you mean "zero"?'),
        (lambda: FuzzySystem(X, LABELLED).tuned({"u_if_zero": 1}), '"1" is not a label of u'),
        (lambda: FuzzySystem(X, BARE).tuned({"x_zero_width": 0}), "x_zero_width must be above 0"),
        (lambda: FuzzySystem(X, BARE).tuned({"u_if_zero": "a"}), "u_if_zero must be a number"),
        (lambda: FuzzySystem(X, BARE).tuned({"x_zer_width": 1}), 'Did you mean "x_zero_width"?'),
        (lambda: FuzzySystem(X, BARE).tuned({"x_zero_center": 1}), 'mean "x_zero_centre"?'),
        (lambda: FuzzySystem(X, BARE).tuned({"u_if_zero": [[1]]}), "one value a run"),
        (lambda: FuzzySystem(X, BARE).tuned({"u_if_zero": [1, 2]}).rules(), "tune it to one run"),
        (lambda: FuzzySystem([X, Y], BARE)(1, z=2), "one value for each of: x, y"),
    ],
)
def test_invalid_arguments_are_refused(mistake, text):
    with pytest.raises(cb.StudyError, match=re.escape(text)):
        mistake()
