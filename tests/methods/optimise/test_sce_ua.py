"""SCE-UA on functions whose least values are known."""

import pytest

import calibrant as cb


def goldstein_price(x, y):
    """Four minima; the least is 3, at (0, -1)."""
    first = 19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2
    second = 18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2
    return (1 + (x + y + 1) ** 2 * first) * (30 + (2 * x - 3 * y) ** 2 * second)


def rosenbrock(x, y):
    return 100 * (y - x**2) ** 2 + (1 - x) ** 2


@pytest.mark.parametrize(
    ("function", "best"), [(goldstein_price, {"x": 0, "y": -1}), (rosenbrock, {"x": 1, "y": 1})]
)
def test_finds_the_global_minimum_and_stops_by_itself(function, best):
    result = cb.calibrate(function, {"x": (-2, 2), "y": (-2, 2)}, method="sce-ua", seed=1)
    assert result.best == pytest.approx(best, abs=1e-3)
    assert result.stopped == "finished"
    assert len(result.runs) < 1500


def test_complexes_evolve_at_once():
    batches = []

    def model(x, y):
        batches.append(x.size)
        return rosenbrock(x, y)

    method = {"name": "sce-ua", "complexes": 6}
    cb.calibrate(model, {"x": (-2, 2), "y": (-2, 2)}, method=method, vectorized=True, max_runs=60)
    assert batches[:2] == [6 * 5, 6]
