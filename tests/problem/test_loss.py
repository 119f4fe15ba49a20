import math

import pytest

import calibrant as cb


def once(model, observed=None, parameters=None, **keywords):
    """The result of one run, at x = 2."""
    parameters = {"x": cb.Parameter(choices=[2]), **(parameters or {})}
    return cb.calibrate(model, parameters, observed, method="sweep", **keywords)


@pytest.mark.parametrize(
    ("combine", "expected"),
    [
        ("sum", 7),
        ("taxicab", 7),
        ("euclidean", 5),
        ("rms", 5 / math.sqrt(2)),
        ("maximum", 4),
        (3, 91 ** (1 / 3)),
    ],
)
def test_terms_combine(combine, expected):
    result = once(
        lambda x: {"p": 3, "q": x},
        {"p": 0, "q": 0},
        targets={"q": {"weight": 2}},
        loss={"combine": combine},
    )
    assert result.loss == pytest.approx(expected)


def test_each_experiment_has_its_constants_weight_and_observations():
    experiments = {
        "small": {"constants": {"area": 1}, "observed": {"y": 1}},
        "large": {"constants": {"area": 10}, "weight": 0.5, "observed": {"y": 14}},
    }
    derived = {"flow": cb.Parameter(expression="x * area")}
    result = once(lambda flow: flow, parameters=derived, targets={"y": {}}, experiments=experiments)
    assert result.loss == abs(2 - 1) + 0.5 * abs(20 - 14)
    assert len(result.runs) == 1


def test_penalties_add_weighted_squares():
    penalties = {"near": {"expression": "2 * x", "value": 1, "weight": 0.5}}
    assert once(lambda x: x, 1, penalties=penalties).loss == pytest.approx(1 + 0.5 * 9)


def test_scores_are_shown_with_their_natural_sign():
    result = once(
        lambda x: {"p": [1, x, 4], "q": [1, 1]},
        {"p": [1, 2, 3], "q": [2, 2]},
        metric={"p": "nse", "q": "pbias"},
    )
    assert result.metrics.value.tolist() == [0.5, -50]
    assert result.loss == 0.5 + 50


def test_without_observations_each_output_is_minimised():
    result = once(lambda x: {"cost": x, "risk": -5})
    assert result.loss == -3
    assert result.metrics.target.tolist() == ["cost", "risk"]


def test_a_goal_of_max_negates_the_loss():
    result = once(lambda x: x, targets={"yield": {"goal": "max"}})
    assert (result.loss, result.metrics.value[0]) == (-2, 2)


def test_a_users_metric_gets_simulated_then_observed():
    assert once(lambda x: [x, 10], [1, 1], metric=lambda s, o: (s - 2 * o).max()).loss == 8


def test_an_array_with_nothing_to_match_is_a_mistake():
    with pytest.raises(cb.StudyError, match="gave 2 values, and there is nothing to compare"):
        once(lambda x: [x, x])


def test_a_norm_cannot_maximise():
    with pytest.raises(cb.StudyError, match="keeps signs"):
        once(lambda x: x, targets={"yield": {"goal": "max"}}, loss={"combine": "rms"})


def test_a_lone_output_meets_a_lone_target_whatever_their_names():
    assert once(lambda x: {"flow": [x]}, [5]).loss == 3
