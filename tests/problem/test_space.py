import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import calibrant as cb
from calibrant.problem.space import Space

SPACE = Space(
    {
        "a": cb.Parameter(-1, 3),
        "k": cb.Parameter(1e-3, 10, scale="log", start=0.5),
        "n": cb.Parameter(2, 9, integer=True),
        "c": cb.Parameter(choices=["x", "y", "z"], start="z"),
        "d": cb.Parameter(0.004, 0.996, decimals=2),
        "g": cb.Parameter(prior=stats.gamma(2)),
        "twice": cb.Parameter(expression="2 * half"),
        "half": cb.Parameter(expression="a / 2"),
    }
)


@given(st.lists(st.floats(0, 1), min_size=6, max_size=6))
def test_the_whole_unit_cube_is_allowed_and_maps_back(unit):
    point = SPACE.from_unit(unit)
    assert SPACE.feasible(point)
    assert SPACE.feasible(SPACE.from_prior(unit))
    assert SPACE.from_unit(SPACE.to_unit(point)) == pytest.approx(point)


def test_start_is_as_given_or_else_the_middle():
    values = SPACE.values(SPACE.start)
    assert values.pop("g") == pytest.approx(stats.gamma(2).median())
    assert values == {"a": 1, "k": 0.5, "n": 6, "c": "z", "d": 0.5, "half": 0.5, "twice": 1}


def test_a_point_whose_expression_has_no_value_is_refused():
    space = Space({"a": cb.Parameter(-1, 1), "root": cb.Parameter(expression="sqrt(a)")})
    assert [space.feasible(np.array([a])) for a in (-0.5, 0.5, 1.5)] == [False, True, False]


def test_the_model_gets_factor_and_offset_and_the_result_does_not():
    seen = []
    kelvin = cb.Parameter(0, 10, factor=2, offset=273)
    result = cb.calibrate(
        lambda t: seen.append(t) or t, {"t": kelvin}, 283, method={"name": "sweep", "points": 3}
    )
    assert (seen, result.best) == ([273, 283, 293], {"t": 5})


@pytest.mark.parametrize(
    ("bounds", "keys", "sentence"),
    [
        ((5, 1), {}, r"^Parameter: min \(5\) is above max \(1\)\. Swap them\.$"),
        (("low", 1), {}, r'^Parameter\.min: "low" does not fit here'),
        ((1, 5), {"scal": "log"}, 'Did you mean "scale"'),
        ((1, 5, 2), {}, "the rest by name"),
    ],
)
def test_an_invalid_parameter_raises_a_study_error(bounds, keys, sentence):
    with pytest.raises(ValueError, match=sentence):
        cb.Parameter(*bounds, **keys)
