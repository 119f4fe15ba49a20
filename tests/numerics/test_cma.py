import numpy as np
import pytest

from calibrant.numerics.cma import CmaStrategy, default_population, from_box, to_box


def test_default_population_is_hansens():
    assert [default_population(n) for n in (1, 2, 10, 100)] == [6, 6, 10, 17]


def test_minimises_an_ill_conditioned_quadratic_from_ranks():
    strategy = CmaStrategy(np.zeros(2), 1.0, 8, np.random.default_rng(0))
    for _ in range(80):
        samples = strategy.ask()
        strategy.tell(samples, np.argsort((samples - [1, 2]) ** 2 @ [1, 1e4]))
    assert strategy.mean == pytest.approx([1, 2], abs=1e-4)


def test_box_transformation_covers_the_box_and_no_more():
    unit = np.linspace(0, 1, 101)
    assert to_box(from_box(unit)) == pytest.approx(unit)
    mapped = to_box(np.linspace(-7, 7, 1001))
    assert 0 <= mapped.min() <= mapped.max() <= 1
