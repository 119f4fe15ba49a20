"""A measured storm, and the synthetic example."""

import pytest

import calibrant as cb
from benchmarks.watershed import treynor
from calibrant.cli.scaffold import write_example

pytestmark = pytest.mark.xdist_group("watershed")


def test_the_treynor_storm_is_fitted(shared):
    method = {"name": "auto", "max_runs": 40}
    result, runoff = treynor.fit(shared / "data/dem/treynor", method=method)
    assert 1 - result.loss > 0.85
    # The gauge measured 107.3 mm from 0.3015 km2.
    assert runoff.outflow_m3 == pytest.approx(107.3 * 301.5, rel=0.1)


def test_the_example_recovers_its_true_values(tmp_path):
    write_example("watershed", tmp_path)
    result = cb.run(tmp_path / "study.toml", workers=1)
    true = {"n_slopes": 0.12, "n_streams": 0.04, "conductivity": 4}
    assert result.best == pytest.approx(true, rel=0.1)
    assert 1 - result.loss > 0.99
