"""MODFLOW 6 and its binary heads, against the closed form for recharge between two rivers."""

import shutil

import numpy as np
import pytest
from flopy.utils import HeadFile

import calibrant as cb
from calibrant.tables import TableLayout, read_series

pytestmark = pytest.mark.skipif(
    not shutil.which("mf6"), reason="mf6 is not installed; conda-forge has it as modflow6"
)

K, THICKNESS, CELL, RIVER = 4.0, 10.0, 50.0, 20.0
RECHARGE = {10.0: 1e-3, 30.0: 3e-3}  # by the time at which each steady period ends
RIVERS = "".join(f"1 {row} {column} {RIVER}\n" for row in (1, 2, 3) for column in (1, 11))
PACKAGES = ("dis", "ic", "npf", "chd", "rch", "oc")


def blocks(**named):
    titles = {name: name.replace("_", " ") for name in named}
    return "".join(
        f"BEGIN {titles[n]}\n{t}\nEND {titles[n].split()[0]}\n" for n, t in named.items()
    )


FILES = {
    "mfsim.nam": blocks(
        timing="TDIS6 m.tdis", models="GWF6 m.nam m", exchanges="", solutiongroup_1="IMS6 m.ims m"
    ),
    "m.tdis": blocks(dimensions="NPER 2", perioddata="10 1 1\n20 1 1"),
    "m.ims": blocks(
        nonlinear="OUTER_DVCLOSE 1e-9\nOUTER_MAXIMUM 50",
        linear="INNER_DVCLOSE 1e-11\nINNER_RCLOSE 1e-9\nINNER_MAXIMUM 200",
    ),
    "m.nam": blocks(packages="\n".join(f"{each}6 m.{each}" for each in PACKAGES)),
    "m.dis": blocks(
        dimensions="NLAY 1\nNROW 3\nNCOL 11",
        griddata=f"DELR\nCONSTANT {CELL}\nDELC\nCONSTANT {CELL}\nTOP\nCONSTANT {THICKNESS}\n"
        "BOTM\nCONSTANT 0",
    ),
    "m.ic": blocks(griddata=f"STRT\nCONSTANT {RIVER}"),
    "npf.tpl": blocks(griddata="ICELLTYPE\nCONSTANT 0\nK\nCONSTANT {{ 10 ** log_k }}"),
    "m.chd": blocks(dimensions="MAXBOUND 6", period_1=RIVERS),
    "m.rch": blocks(
        options="READASARRAYS",
        **{f"period_{i}": f"RECHARGE\nCONSTANT {r}" for i, r in enumerate(RECHARGE.values(), 1)},
    ),
    "m.oc": blocks(options="HEAD FILEOUT m.hds", period_1="SAVE HEAD ALL"),
}
STUDY = f"""
[model]
command = "mf6"
files = {[name for name in FILES if name != "npf.tpl"]}
templates = {{ "m.npf" = "npf.tpl" }}

[parameters]
log_k = {{ min = -1, max = 2 }}

[targets.well]
simulated = {{ file = "m.hds", variable = "head", select = {{ layer = 1, row = 2, column = 4 }} }}
observed = {{ file = "heads.csv", column = "head", key = "day", where = {{ column = 4 }} }}

[targets.survey]
simulated = {{ file = "m.hds" }}
observed = {{ file = "heads.csv", column = "head", key = ["day", "row", "column"] }}
"""


def head(day, column):
    x = (column - 1) * CELL
    return RIVER + RECHARGE[day] * x * (10 * CELL - x) / (2 * K * THICKNESS)


def test_recovers_the_conductivity_from_binary_heads(project):
    for name, text in FILES.items():
        project.write(name, text)
    rows = [f"{day},2,{column},{head(day, column)}\n" for day in RECHARGE for column in (4, 6, 10)]
    project.write("heads.csv", "day,row,column,head\n" + "".join(rows))
    project.write("study.toml", STUDY)

    result = cb.run(project.study, workers=1, seed=1, max_runs=30)

    assert 10 ** result.best["log_k"] == pytest.approx(K, rel=1e-4)
    path = next(project.folder.rglob("m.hds"))
    with HeadFile(path) as file:
        assert np.array_equal(read_series(path, TableLayout()).values, file.get_alldata().ravel())
