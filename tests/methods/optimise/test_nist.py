import numpy as np
import pytest

import calibrant as cb
from tests import nist


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", nist.MODELS)
def test_least_squares_finds_the_certified_values_to_four_digits(shared, name, start):
    reference = nist.read(shared, name)
    result = cb.calibrate(
        reference.model,
        reference.parameters(start),
        reference.observed,
        method="least-squares",
        seed=1,
    )
    found = [result.best[name] for name in reference.names]
    np.testing.assert_allclose(found, reference.certified, rtol=1e-4)
    assert result.stopped == "finished"
