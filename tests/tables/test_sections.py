import numpy as np
import pytest
from numpy.testing import assert_array_equal

from calibrant.errors import OutputError, StudyError

# In the form of EPANET's report, with synthetic numbers.
STEP = """\
  Node Results at {0}:00:00 hrs:
  ----------------------------------------------
                     Demand      Head  Pressure
  Node                  gpm        ft       psi
  ----------------------------------------------
  10                   0.00   1004.35    12{0}.50
  J-7                150.00    985.23    11{0}.25
  2                  766.18    970.00     52.00  Tank


  Link Results at {0}:00:00 hrs:
  ----------------------------------------------
                       Flow  Velocity  Headloss
  Link                  gpm       fps   /1000ft
  ----------------------------------------------
  10                186{0}.00      2.35      1.82
  9                 1866.18      0.00   -204.35  Pump

"""
REPORT = "  0:00:00: Balanced after 4 trials\n\n" + STEP.format(0) + STEP.format(1) + "  Ended\n"
NODES = r"Node Results at (?P<time>\S+)"


@pytest.mark.parametrize("text", [REPORT, REPORT.replace("  Tank", "")])
def test_the_tables_under_a_heading_are_one_with_its_groups_as_columns(read, text):
    series = read(text, output=True, heading=NODES, column="pressure", key=["time", "node"])
    assert series.values.tolist() == [120.5, 110.25, 52, 121.5, 111.25, 52]
    assert series.keys[0].tolist() == ["0:00:00"] * 3 + ["1:00:00"] * 3
    assert series.keys[1].tolist() == ["10", "J-7", "2"] * 2


def test_where_picks_by_a_group_or_a_column(read):
    links = r"Link Results at (?P<hour>\d+)"
    series = read(REPORT, heading=links, column="flow", key="hour", where={"link": 10})
    assert (series.values.tolist(), series.keys[0].tolist()) == ([1860, 1861], [0, 1])
    assert read(REPORT, heading=links, column=2, where={"hour": 1}).values[0] == 1861


def test_a_heading_picks_one_of_several_tables(read):
    text = "[dry]\nt,y\n1,2\n2,3\n\n[wet]\nt,y\n1,4\n2,5\n\n[notes]\nn,k\n7,8\n"
    assert read(text, heading=r"\[wet\]", column="y").values.tolist() == [4, 5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("  Error 110\n", "no line matches"), (REPORT + STEP[:40], "line 40: no table stands under")],
)
def test_a_report_that_stops_early_fails_the_run(read, text, cause):
    with pytest.raises(OutputError, match=cause):
        read(text, output=True, heading=NODES, column="pressure", key=["time", "node"])


def test_a_report_without_a_heading_asks_for_one(read):
    with pytest.raises(StudyError, match="set `heading`"):
        read(REPORT, column="pressure", key="node")


def test_the_names_of_several_columns_are_a_key(read):
    series = read("hour,11,J-7,x\n0,1,2,9\n6,3,,9\n", columns=["11", "j-7"], key="hour")
    assert_array_equal(series.values, [1, 3, 2, np.nan])
    assert [key.tolist() for key in series.keys] == [[0, 6, 0, 6], ["11", "11", "J-7", "J-7"]]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"column": ["a", "b"]}, "write columns"),
        ({"columns": ["a", "b"]}, "needs a key"),
        ({"columns": ["a", "a"], "key": "t"}, "each once"),
        ({"columns": ["a"], "column": "b", "key": "t"}, "not both"),
        ({"heading": "at ("}, "not a regular expression"),
    ],
)
def test_keys_that_cannot_work_are_refused(read, keys, cause):
    with pytest.raises(ValueError, match=cause):
        read("t,a,b\n1,2,3\n", **keys)
