"""HYMOD, as a function, against five years of a real catchment."""

import pytest

MODEL = """
import pandas as pd
from hymod import hymod

DAYS = pd.read_csv(r'MEASURED', sep=";", index_col=0, parse_dates=True, dayfirst=True)


def simulate(cmax, bexp, alpha, ks, kq):
    flow = hymod(DAYS["rainfall[mm]"], DAYS["TURC [mm d-1]"], cmax, bexp, alpha, ks, kq)
    return pd.Series(list(flow), index=DAYS.index)
"""

STUDY = """
[model]
function = "model.py:simulate"

[parameters]
cmax = { min = 1, max = 500 }
bexp = { min = 0.1, max = 2 }
alpha = { min = 0.1, max = 0.99 }
ks = { min = 0.001, max = 0.1 }
kq = { min = 0.1, max = 0.99 }

[targets.flow]
simulated = { factor = 20.636574 }   # from mm a day on 1.783 km2 to litres a second
observed = { file = 'MEASURED', column = "Discharge[ls-1]", key = "Date" }
metric = "nse"
calibrate = [2013-01-01, 2016-12-31]
"""


def test_measured_flow_is_fitted_after_a_year_of_warm_up(calibrant, fit, shared, tmp_path):
    calibrant("init", "--example", "catchment", ".")
    measured = str(shared / "data/catchment/hymod_input.csv")
    (tmp_path / "model.py").write_text(MODEL.replace("MEASURED", measured), "utf-8")
    (tmp_path / "study.toml").write_text(STUDY.replace("MEASURED", measured), "utf-8")

    summary = fit("--seed", "1")

    [metric] = summary["metrics"]
    assert (metric["value"], metric["pairs"]) == (pytest.approx(0.677, abs=5e-4), 1461)
    optimum = {"cmax": 195.1, "bexp": 0.1, "alpha": 0.445, "ks": 0.0444, "kq": 0.525}
    assert summary["best"] == pytest.approx(optimum, rel=0.01)
    assert any("bexp is at its bound" in warning for warning in summary["warnings"])


def test_example_recovers_its_true_values_and_validates(calibrant, fit):
    calibrant("init", "--example", "catchment", ".")

    summary = fit()

    true = {"cmax": 250, "bexp": 0.6, "alpha": 0.55, "ks": 0.03, "kq": 0.5}
    assert summary["best"] == pytest.approx(true, rel=0.1)
    pairs = {metric["range"]: metric["pairs"] for metric in summary["metrics"]}
    assert pairs == {"calibrate": 730, "validate": 366}
    assert all(metric["value"] > 0.95 for metric in summary["metrics"])
