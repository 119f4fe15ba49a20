"""ngspice against the RTC France cell of Easwarakhanthan et al. (1986)."""

import pytest

pytestmark = pytest.mark.usefixtures("ngspice")

STUDY = """
[model]
command = "ngspice -b cell.cir"
templates = { "cell.cir" = "cell.tpl" }

[parameters]
iph = { min = 0, max = 1 }
i0 = { min = 0, max = 1, factor = 1e-6 }
n = { min = 1, max = 2 }
rs = { min = 0, max = 0.5 }
rsh = { min = 0, max = 100 }

[targets.current]
simulated = { file = "iv.txt", column = 2, key = 1 }
observed = { file = 'MEASURED', column = "I(A)", key = "V(V)" }
"""


@pytest.mark.slow
def test_measured_cell_is_fitted_from_bounds_alone(calibrant, fit, shared, tmp_path):
    calibrant("init", "--example", "solar-cell", ".")
    measured = shared / "data/solar-cell/RTFrance.csv"
    (tmp_path / "study.toml").write_text(STUDY.replace("MEASURED", str(measured)), "utf-8")

    summary = fit("--seed", "1")

    assert summary["loss"] == pytest.approx(7.730e-4, abs=1e-7)
    optimum = {"iph": 0.76079, "i0": 0.31068, "n": 1.47727, "rs": 0.036547, "rsh": 52.89}
    assert summary["best"] == pytest.approx(optimum, rel=5e-3)
    assert summary["metrics"][0]["pairs"] == 26


def test_example_recovers_the_values_behind_its_curve(calibrant, fit):
    calibrant("init", "--example", "solar-cell", ".")

    summary = fit("--max-runs", "120")

    true = {"iph": 0.8, "i0": 0.25, "n": 1.45, "rs": 0.04, "rsh": 60}
    assert summary["best"] == pytest.approx(true, rel=0.05)
    assert summary["loss"] < 5e-4  # the noise
