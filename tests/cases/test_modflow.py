"""The how-to for MODFLOW 6, with the files that its page gives."""

import json
import re
import shutil
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "modflow.md"


@pytest.mark.slow
def test_the_page_s_study_fits_its_heads(calibrant, tmp_path):
    flopy = pytest.importorskip("flopy")
    if not shutil.which("mf6"):
        pytest.skip("MODFLOW 6 is not installed")
    simulation = flopy.mf6.MFSimulation(sim_ws=tmp_path / "model", verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation)
    model = flopy.mf6.ModflowGwf(simulation, modelname="aquifer")
    flopy.mf6.ModflowGwfdis(model, nrow=20, ncol=30, delr=100, delc=100, top=20, botm=0)
    flopy.mf6.ModflowGwfic(model, strt=52)
    edges = [((0, row, column), head) for row in range(20) for column, head in ((0, 54), (29, 50))]
    flopy.mf6.ModflowGwfchd(model, stress_period_data=edges)
    for package in (flopy.mf6.ModflowGwfnpf, flopy.mf6.ModflowGwfrcha, flopy.mf6.ModflowGwfoc):
        package(model)
    simulation.write_simulation(silent=True)
    blocks = re.findall(r'```\w+ title="(.+?)"\n(.*?)```', PAGE.read_text("utf-8"), re.DOTALL)
    for name, text in blocks:
        (tmp_path / name).write_text(text, encoding="utf-8")

    calibrant("check", "study.toml")
    summary = json.loads(calibrant("run", "study.toml", "--json", "--seed", "1", "--workers", "1"))

    spring = summary["forecasts"]["spring"]
    assert (summary["failed"], summary["warnings"]) == (0, [])
    assert summary["iterations"][-1]["mean"] < 2 * 6
    assert spring["sd"] < spring["prior_sd"] / 2
