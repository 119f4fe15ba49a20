import json
import runpy

import numpy as np
import pytest

from calibrant.cli.scaffold import EXAMPLES

TRUTH = {"wetland_drawdown": 0.59, "new_well_head": 50.6, "river_inflow": 1290}


def test_uniform_recharge_gives_the_parabola_of_one_dimensional_flow():
    solve = runpy.run_path(str(EXAMPLES / "aquifer" / "aquifer.py"))["solve_heads"]
    x = (np.arange(30) + 0.5) / 30

    [heads] = solve(np.full((20, 30), 200.0), [np.full((20, 30), 3.0)])

    assert heads[7] == pytest.approx(54 - 4 * x + 3 * 30**2 / 400 * x * (1 - x), abs=0.003)


def test_the_forecasts_narrow_about_the_truth(calibrant):
    calibrant("init", ".", "--example", "aquifer")

    summary = json.loads(calibrant("run", "study.toml", "--json", "--workers", "1"))

    assert summary["iterations"][-1]["mean"] < 2 * 20
    assert summary["warnings"] == []
    for name, value in TRUTH.items():
        row = summary["forecasts"][name]
        assert abs(row["mean"] - value) < 2 * row["sd"]
        # Heads say much of other heads, and little of a flow.
        assert (row["sd"] < 0.6 * row["prior_sd"]) == (name != "river_inflow")
