"""Array parameters: their elements, their joint prior, and their mistakes."""

import json

import numpy as np
import pytest
from scipy import stats

from calibrant import Parameter, Problem, StudyError
from calibrant.problem.expression import Expression
from calibrant.problem.snapshot import dump_region, dump_scoring, load_problem
from calibrant.problem.target import Penalty

ZONES = [[1, 1, 7], [3, 3, 7]]


def only(**keys):
    return Problem({"k": Parameter(**keys)})


def covariance(problem):
    return problem.gaussian_prior.times(np.eye(problem.dimension))


def test_a_point_holds_scalars_and_elements_in_order():
    problem = Problem(
        {
            "a": Parameter(0, 1),
            "k": Parameter(0, 9, shape=(2, 2)),
            "b": Parameter(choices=["x", "y"]),
        }
    )
    point = np.array([0.5, 1, 2, 3, 4, 1])
    values = problem.values(point)

    assert problem.names == ("a", "k[0, 0]", "k[0, 1]", "k[1, 0]", "k[1, 1]", "b")
    assert (values["a"], values["k"].tolist(), values["b"]) == (0.5, [[1, 2], [3, 4]], "y")
    assert problem.point(values).tolist() == point.tolist()
    assert not problem.feasible(np.array([0.5, 1, 2, 3, 10, 1]))


def test_zones_have_one_value_each_and_masked_cells_keep_their_start():
    problem = only(min=0, max=[4, 5, 6], start=2, zones=ZONES, mask=[[1, 0, 1], [1, 1, 1]])

    assert problem.names == ("k[zone 1]", "k[zone 3]", "k[zone 7]")
    assert problem.upper.tolist() == [4, 5, 6]
    assert problem.values(np.array([1.0, 3, 5]))["k"][0].tolist() == [1, 2, 5]
    assert problem.free_values(problem.start)["k"].shape == (3,)


def test_as_many_zones_as_cells_keep_their_order():
    problem, point = only(min=0, max=9, zones=[3, 1, 2]), np.array([1.0, 2, 3])
    assert problem.values(point)["k"].tolist() == [3, 1, 2]
    assert problem.point(problem.free_values(point)).tolist() == [1, 2, 3]


def test_pilot_points_are_kriged_in_logs():
    problem = only(
        min=1e-3, max=1e3, scale="log", shape=5, pilot_points=[[0], [4]], correlation={"length": 2}
    )
    cells = problem.values(np.array([1.0, 100.0]))["k"]

    # Ordinary kriging from two points: w = 1/2 + (r2 - r1) / (2 (1 - r12)).
    x = np.arange(5)
    weight = 0.5 + (np.exp(-(4 - x) / 2) - np.exp(-x / 2)) / (2 * (1 - np.exp(-2)))
    assert np.log10(cells) == pytest.approx(2 * weight, abs=1e-6)
    assert cells[[0, 4]].tolist() == [1, 100]


def test_pilot_points_keep_to_their_zone_and_to_the_pattern_of_the_start():
    start = np.arange(1.0, 37).reshape(6, 6)
    zones = np.where(np.arange(6) < 5, 1, 2) * np.ones((6, 1))
    problem = only(min=0, max=99, start=start, zones=zones, pilot_points=3)
    raised = problem.start + 10 * (problem.point({"k": zones}) == 2)

    assert problem.dimension == 5  # four on the lattice, and one for the zone that it misses
    assert problem.values(raised)["k"] == pytest.approx(start + 10 * (zones == 2))


def test_pilot_points_in_a_file_go_by_the_names_of_their_columns(tmp_path):
    (tmp_path / "pp.csv").write_text("name,column,row\npp1,20,0\npp2,0,10\n")
    problem = only(min=0, max=1, shape=(2, 3), spacing=10, pilot_points=tmp_path / "pp.csv")
    assert problem.names == ("k[0, 2]", "k[1, 0]")


def test_the_prior_covariance_follows_spacing_anisotropy_and_angle():
    keys = {"shape": (3, 3), "start": 5, "sd": 0.5, "scale": "log"}
    plain = covariance(only(**keys, spacing=[10, 1], correlation={"length": [20, 4]}))
    turned = covariance(only(**keys, correlation={"length": [8, 1], "angle": 45}))

    assert plain[0, [0, 1, 3]] == pytest.approx(0.25 * np.exp([0, -1 / 4, -10 / 20]))
    assert turned[0, 4] == pytest.approx(0.25 * np.exp(-(2**0.5) / 8))  # along the diagonal
    assert turned[1, 3] == pytest.approx(0.25 * np.exp(-(2**0.5)))  # across it


def test_coordinates_give_the_shape_and_the_distances():
    problem = only(coordinates=[[0, 0], [3, 4], [0, 1]], start=0, sd=2, correlation={"length": 5})
    assert covariance(problem)[0] == pytest.approx(4 * np.exp([0, -1, -0.2]))


def test_scalars_join_the_prior():
    problem = Problem(
        {
            "bounded": Parameter(1e-2, 1e2, scale="log", start=10),
            "normal": Parameter(start=3, sd=2),
            "lognormal": Parameter(start=100, sd=0.5, scale="log"),
            "a": Parameter(0, 1),
        },
        covariances=[(["a", "gone", "bounded"], np.array([[4, 0, 1], [0, 1, 0], [1, 0, 9.0]]))],
    )
    assert problem.gaussian_prior.mean == pytest.approx([1, 3, 2, 0.5])
    assert np.diag(covariance(problem)) == pytest.approx([9, 4, 0.25, 4])
    assert covariance(problem)[0, 3] == pytest.approx(1)
    with pytest.raises(StudyError, match="not positive definite"):
        only(min=0, max=1, shape=2).gaussian_prior.with_covariance([0, 1], [[1, 2], [2, 1]])


def test_draws_are_correlated_with_truncated_normal_marginals_and_invert():
    problem = only(min=-1, max=9, shape=4, start=0, sd=1, correlation={"length": 3})
    scores = np.random.default_rng(0).standard_normal((4000, 4))
    points = problem.from_normal(scores)

    assert stats.kstest(points[:, 2], stats.truncnorm(-1, 9).cdf).pvalue > 0.01
    spearman = 6 / np.pi * np.arcsin(np.exp(-1 / 3) / 2)  # of a Gaussian copula
    assert stats.spearmanr(points[:, 1], points[:, 2])[0] == pytest.approx(spearman, abs=0.03)
    assert np.allclose(problem.to_normal(points), scores, atol=1e-5)


def test_a_large_field_is_drawn_with_no_names_and_no_dense_matrix():
    problem = only(shape=(300, 200), start=0, sd=2, correlation={"length": [6, 3]})
    draws = problem.gaussian_prior.draw(8, np.random.default_rng(0)).reshape(8, 300, 200)
    assert problem.feasible(problem.start)

    assert np.mean(draws**2) == pytest.approx(4, rel=0.05)
    assert np.mean(draws[:, 6:] * draws[:, :-6]) == pytest.approx(4 / np.e, abs=0.15)
    assert np.mean(draws[..., 6:] * draws[..., :-6]) == pytest.approx(4 / np.e**2, abs=0.15)
    assert not {"names", "free"} & vars(problem).keys()


def test_a_new_start_leaves_the_prior_and_the_masked_cells_alone():
    field = Parameter(0, 9, start=2, sd=1, mask=[1, 1, 0]).starting_at(np.array([4, 99, 7]))
    problem = Problem({"k": field, "a": Parameter(start=1, sd=1).starting_at(3)})

    assert problem.values(problem.start)["k"].tolist() == [4, 9, 2]
    assert problem.gaussian_prior.mean.tolist() == [2, 2, 1]


def test_whole_numbers_and_decimals_stay_within_the_bounds():
    assert only(min=0, max=5, shape=2, integer=True).values(np.array([1.4, 3.6]))["k"].tolist() == [
        1,
        4,
    ]
    problem = only(min=0.14, max=0.96, shape=2, decimals=1)
    assert problem.values(np.array([0.14, 0.96]))["k"].tolist() == [0.2, 0.9]


def test_arrays_survive_the_snapshot():
    field = Parameter(0, [4, 5, 6], zones=ZONES, sd=1, correlation={"length": [2, 1]})
    problem = Problem({"k": field, "c": Parameter(value=[1, 2]), "a": Parameter(start=1, sd=2)})
    region = json.loads(json.dumps(dump_region(problem)))
    again = load_problem(region, dump_scoring(problem), False, {})

    assert again.parameters == problem.parameters
    assert again.constants["c"].dtype == np.int64


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("k[1, 0] + k[-1, -1]", 7),
        ("mean(k[:, 1])", 3),
        ("max(k) - max(min(k, 2))", 2),
        ("sum(log2(k[:, 1]) ** 2)", 5),
        ("k if 1 < k < 4 else 0", [[0, 2], [3, 0]]),
    ],
)
def test_expressions_work_cell_by_cell(text, wanted):
    assert np.array_equal(Expression(text)({"k": np.array([[1.0, 2], [3, 4]])}), wanted)


def test_a_constraint_must_hold_in_every_cell():
    problem = Problem({"k": Parameter(0, 9, shape=3)}, {"rising": "k[1:] >= k[:-1]"})
    assert problem.feasible(np.array([1.0, 2, 3]))
    assert not problem.feasible(np.array([1.0, 3, 2]))
    assert problem.slacks(np.array([1.0, 3, 2])).tolist() == [-1]


@pytest.mark.parametrize(("text", "words"), [("k[3]", "out of bounds"), ("k - 1", "an array")])
def test_a_penalty_that_gives_no_number_is_refused(text, words):
    with pytest.raises(StudyError, match=f"penalties.p: .*{words}"):
        Problem({"k": Parameter(0, 9, shape=3)}, penalties={"p": Penalty(expression=text)})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"start": np.ones((3, 2))}, "start has the shape 3 x 2, and the parameter 2 x 3. Transp"),
        ({"start": [[1, 1, 1], [1, 99, 1]]}, r"start \(99\) is outside 0 to 9 at \[1, 1\]"),
        ({"start": [[1, 1, 1], [1, 1]]}, "rows differ in length"),
        ({"start": "absent.txt"}, "there is no file absent.txt"),
        ({"start": np.arange(6).reshape(2, 3), "zones": ZONES}, "start varies within zone 1"),
        ({"start": [1, 2], "zones": ZONES}, "start has 2 values, and there are 3 zones"),
        ({"zones": np.full((2, 3), 1.5)}, "whole numbers"),
        ({"mask": np.zeros((2, 3))}, "leaves out every cell"),
        ({"scale": "log"}, "log scale needs min above 0"),
        ({"sd": np.zeros((2, 3))}, "sd is 0"),
        ({"correlation": {"length": [1, 2, 3]}}, "length has 3 numbers"),
        ({"correlation": {"length": 0}}, "greater than 0"),
        ({"correlation": {"length": 1, "model": "gausian"}}, 'Did you mean "gaussian"'),
        ({"coordinates": np.ones((5, 2))}, "a row for each of the 6 cells"),
        ({"pilot_points": [[0, 0], [0.1, 0]]}, "in the same cell"),
        ({"pilot_points": [[0, 0], [5, 0]]}, "pilot point 2, .* is in no fitted cell"),
        ({"shape": (2000, 2000)}, "4,000,000 elements to fit, and the limit is 1,000,000"),
        ({"shape": (10**6, 10**6), "pilot_points": 1000}, "the limit is 10,000,000"),
        ({"shape": None, "correlation": {"length": 1}}, "Give its shape"),
        ({"max": None}, "give both min and max, or start and sd"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(keys, words):
    with pytest.raises(StudyError, match=words):
        Parameter(**{"min": 0, "max": 9, "shape": (2, 3), **keys})


@pytest.mark.parametrize(("start", "masked_zone"), [([1, 20, 700], 20), ([1, 700], np.nan)])
def test_masked_cells_keep_the_start_of_their_zone(start, masked_zone):
    zones, mask = [[7, 7, 2], [0, 0, 2]], [[0, 1, 0], [1, 0, 0]]
    elements = Parameter(zones=zones, mask=mask, start=start, sd=1).elements

    cells = elements.expand(np.array([3.0, 4.0]))

    np.testing.assert_array_equal(cells, [[700, 4, masked_zone], [3, 1, masked_zone]])


def test_pilot_points_that_count_from_1_are_not_moved_into_the_grid():
    with pytest.raises(StudyError, match="Count the rows and columns from 0"):
        Parameter(shape=(5, 12), start=0, sd=1, pilot_points=[[1, 1], [5, 12], [2, 6]])
