import numpy as np
import pytest
from scipy.optimize import least_squares

import calibrant as cb

TIMES = np.arange(30.0)
TRUTH = {"a": 4, "b": 0.2, "c": 1, "d": 0.8, "e": 0.3}
BOUNDS = {"a": (0, 10), "b": (0.01, 2), "c": (0, 3), "d": (0.1, 1), "e": (0, 1)}


def wave(a, b, c, d, e):
    decay = a * np.exp(-b * TIMES)
    return {"y": decay + c * np.sin(d * TIMES) + e, "z": decay}


NOISE = np.random.default_rng(0).normal(0, 0.02, (2, TIMES.size))
OBSERVED = {name: y + noise for (name, y), noise in zip(wave(**TRUTH).items(), NOISE, strict=True)}


def fit(store, changes, targets="y"):
    observed = {name: OBSERVED[name] for name in targets}
    return cb.calibrate(wave, BOUNDS | changes, observed, metric="sse", seed=1, store=store)


def scipys_fit(changes, targets="y"):
    fixed = {name: value for name, value in changes.items() if isinstance(value, float)}
    free = [name for name in TRUTH if name not in fixed]

    def residuals(x):
        outputs = wave(**dict(zip(free, x, strict=True)), **fixed)
        return np.concatenate([outputs[name] - OBSERVED[name] for name in targets])

    return 2 * least_squares(residuals, [TRUTH[name] for name in free], xtol=1e-14).cost


@pytest.mark.parametrize(
    ("before", "after", "targets"),
    [({"a": (0, 3.5)}, {}, "y"), ({"e": 0.2}, {}, "y"), ({}, {"e": 0.28}, "y"), ({}, {}, "yz")],
    ids=["wider", "freed", "fixed", "target"],
)
def test_finds_the_new_best_fit_in_under_a_third_of_the_runs(tmp_path, before, after, targets):
    first = fit(tmp_path / "runs.db", before)
    warm, cold = fit(tmp_path / "runs.db", after, targets), fit(None, after, targets)
    is_same_study = warm.to_dict()["study"] == 1
    assert len(warm.runs) - is_same_study * len(first.runs) < len(cold.runs) / 3
    assert warm.loss == pytest.approx(scipys_fit(after, targets), rel=1e-5)
    assert warm.uncertainty.standard_error.tolist() == pytest.approx(
        cold.uncertainty.standard_error.tolist(), rel=0.01
    )
    assert fit(tmp_path / "runs.db", after, targets).runs.equals(warm.runs)


@pytest.mark.parametrize("before", [{"d": (0.1, 0.4)}, {"d": (0.1, 0.6)}, {"d": 0.3}])
def test_still_finds_a_minimum_in_the_part_that_is_new(tmp_path, before):
    assert fit(tmp_path / "runs.db", before).loss > 100 * scipys_fit({})
    assert fit(tmp_path / "runs.db", {}).loss == pytest.approx(scipys_fit({}), rel=1e-5)


def test_a_thorough_search_is_not_cut_short(tmp_path):
    for upper in (5, 6):
        result = cb.calibrate(
            lambda a: a * TIMES,
            {"a": (0, upper)},
            2 * TIMES + NOISE[0],
            method={"name": "auto", "effort": "thorough"},
            seed=1,
            store=tmp_path / "runs.db",
        )
        assert "all 10 starts" in result.reason
