import numpy as np
import pytest

from calibrant.numerics.importance_sampling import systematic_resample, truncated_weights


def test_systematic_resampling_rounds_each_expected_count_up_or_down():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(30))
    counts = np.bincount(systematic_resample(weights, 200, rng), minlength=30)
    assert (np.abs(counts - 200 * weights) < 1).all()


def test_weights_are_truncated_at_their_mean_times_the_root_of_their_number():
    weights = truncated_weights(np.log([1, 1, 1, 97]))
    assert weights / weights[0] == pytest.approx([1, 1, 1, 50])
