"""Methods with distances of their own, and figures, treat a limit as one-sided."""

import numpy as np
import pytest

import calibrant as cb


def capped(method, **keys):
    """a is measured, and b is only known to be below 6."""
    return cb.calibrate(
        lambda a, b: {"level": a, "load": 100 * b},
        {"a": (0, 10), "b": (0, 10)},
        {"level": 3.0, "load": 600.0},
        targets={"load": {"limit": "upper"}},
        method=method,
        seed=1,
        **keys,
    )


def test_abc_accepts_all_of_the_good_side():
    samples = capped("abc-rejection", max_runs=4000).samples
    assert samples["a"].mean() == pytest.approx(3, abs=0.1)
    assert np.quantile(samples["b"], [0.25, 0.75]) == pytest.approx([1.5, 4.5], abs=0.8)


def test_history_matching_keeps_all_of_the_good_side():
    samples = capped("history-matching", sigma=0.2, max_runs=120).samples
    assert samples["a"].mean() == pytest.approx(3, abs=0.1)
    assert np.quantile(samples["b"], [0.25, 0.75]) == pytest.approx([1.5, 4.5], abs=0.6)
