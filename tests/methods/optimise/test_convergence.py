import pytest

import calibrant as cb
from calibrant.methods.optimise.auto import Auto
from calibrant.methods.optimise.climb import Climb
from calibrant.methods.optimise.cma_es import CmaEs
from calibrant.methods.optimise.dds import Dds
from calibrant.methods.optimise.least_squares import LeastSquares
from calibrant.methods.optimise.sce_ua import SceUa

CONTINUOUS, INTEGER = (0, 3), cb.Parameter(0, 3, integer=True)


@pytest.mark.parametrize(
    ("optimiser", "options", "parameter", "converged"),
    [
        (Auto, {}, CONTINUOUS, True),
        (Auto, {}, INTEGER, True),
        (LeastSquares, {}, CONTINUOUS, True),
        (CmaEs, {}, CONTINUOUS, True),
        (SceUa, {}, CONTINUOUS, True),
        (Dds, {}, INTEGER, True),
        (Climb, {}, CONTINUOUS, True),
        (Climb, {"steps": 2}, CONTINUOUS, False),
    ],
)
def test_declares_whether_its_convergence_test_ended_the_search(
    optimiser, options, parameter, converged, monkeypatch
):
    search, declared = optimiser.search, []

    def spy(*arguments):
        findings = search(*arguments)
        declared.append(findings.converged)
        return findings

    monkeypatch.setattr(optimiser, "search", spy)
    cb.calibrate(lambda a: 1 + (a - 1) ** 2, {"a": parameter}, method=optimiser(**options), seed=1)
    assert declared == [converged]
