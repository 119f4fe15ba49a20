"""Priors that are stated in the wrong units are pointed out, and others are not."""

import numpy as np
import pytest
from scipy import stats

import calibrant as cb


def doubts(**keys):
    result = cb.calibrate(
        lambda k: np.ravel(k)[:1],
        {"k": cb.Parameter(**keys)},
        [1.0],
        method="monte-carlo",
        max_runs=1,
        workers=1,
    )
    return " ".join(w for w in result.warnings if "log10" in w or "correlation length" in w)


@pytest.mark.parametrize("shape", [{}, {"shape": (4, 5)}])
@pytest.mark.parametrize(
    ("keys", "shown"),
    [
        ({"start": 20, "sd": 10}, "10 for k"),
        ({"start": 5, "sd": 2.5, "min": 1, "max": 100}, "2.5 for k"),
        ({"start": 1e-4, "sd": 5e-5}, "5e-05 for k"),
    ],
)
def test_an_sd_in_natural_units_on_a_log_scale(shape, keys, shown):
    assert shown in doubts(scale="log", **shape, **keys)
    assert not doubts(scale="log", **shape, **keys | {"sd": 0.5})
    assert not doubts(scale="linear", **shape, **keys)
    assert not doubts(prior=stats.lognorm(keys["sd"]), min=0.5, max=2)


def test_a_correlation_length_in_other_units_than_the_grid():
    field = {"shape": (20, 30), "start": 0, "sd": 1}

    assert "43 times the size of the grid" in doubts(**field, correlation={"length": 1500})
    assert "less than a cell" in doubts(**field, spacing=250, correlation={"length": 8})
    assert not doubts(**field, spacing=250, correlation={"length": 1500})
    assert not doubts(**field, correlation={"length": [1500, 8]})
    assert not doubts(**field, correlation={"length": [0.01, 8]})
