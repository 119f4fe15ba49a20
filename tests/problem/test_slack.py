import numpy as np
import pytest

from calibrant.problem.parameter import Parameter
from calibrant.problem.space import Space

PARAMETERS = {
    "a": Parameter(0, 10),
    "b": Parameter(0, 10),
    "mixing": Parameter(choices=("even", "by-house")),
    "total": Parameter(expression="a + b"),
}


@pytest.mark.parametrize(
    ("condition", "slacks"),
    [
        ("a <= b", [3]),
        ("total > 10", [-3]),
        ("1 < a < b and b < 9", [1, 3, 4]),
        ("a > 6 or b > 6", [-1]),
        ("not a > 6", [4]),
        ('mixing == "even" and a < 1', [1, -1]),
    ],
)
def test_each_inequality_has_its_slack(condition, slacks):
    space = Space(PARAMETERS, {"rule": condition})
    assert space.slacks(np.array([2.0, 5.0, 0.0])).tolist() == slacks
