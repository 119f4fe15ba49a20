"""Reports and logs in the forms of SWMM, LAMMPS and OpenFOAM, with synthetic numbers."""

import pytest

from calibrant.errors import OutputError, StudyError

SWMM = """\
  **************************        Volume         Depth
  Runoff Quantity Continuity     acre-feet        inches
  **************************     ---------       -------
  Total Precipitation ......        12.000         2.000
  Surface Runoff ...........         6.000         1.000
  Continuity Error (%) .....        -0.250


  ***************************
  Subcatchment Runoff Summary
  ***************************

  ---------------------------------------------------------------
                            Total       Total     Peak  Runoff
                           Runoff      Runoff   Runoff   Coeff
  Subcatchment                 in    10^6 gal      CFS
  ---------------------------------------------------------------
  S1                         1.40        0.40     4.60   0.550
  A_name_that_is_much_too_long       1.30        0.30     4.50   0.530
  S3                         1.20        0.20     2.40   0.560
  ---------------------------------------------------------------
  System                     3.90        0.90     9.00   0.550

  *****************
  Link Flow Summary
  *****************

  Flows are the largest of the run.
  -------------------------------------------------------------
                       Maximum  Time of Max   Maximum    Max/
                        |Flow|   Occurrence   |Veloc|    Full
  Link       Type          CFS  days hr:min    ft/sec    Flow
  -------------------------------------------------------------
  1          CONDUIT      4.60     0  04:01      7.60    0.30
  P          PUMP         0.70     0  04:02              1.00
  2          CONDUIT      0.80     0  04:02      6.10    0.10
  **************
  Other Summary
  **************
  Total elapsed time: < 1 sec"""


@pytest.mark.parametrize(
    ("heading", "column", "expected"),
    [
        ("Runoff Summary", "Peak Runoff", [4.6, 4.5, 2.4]),
        ("Runoff Summary", "Runoff Coeff", [0.55, 0.53, 0.56]),
        ("Runoff Summary", "Total Runoff (10^6 gal)", [0.4, 0.3, 0.2]),
        ("Runoff Summary", 2, [1.4, 1.3, 1.2]),
        ("Link Flow", "Maximum |Flow|", [4.6, 0.7, 0.8]),
        ("Link Flow", "Max/ Full Flow", [0.3, 1.0, 0.1]),
        ("Quantity Continuity", "Volume", [12, 6, -0.25]),
    ],
)
def test_reads_stacked_names_under_a_starred_title(read, heading, column, expected):
    assert (
        read(SWMM, output=True, heading=heading, column=column, key=1).values.tolist() == expected
    )


def test_reads_one_line_of_a_continuity_table(read):
    keys = {"heading": "Quantity Continuity", "column": "Depth", "where": {"1": "Surface Runoff"}}
    assert read(SWMM, output=True, **keys).values.tolist() == [1]


def test_stars_among_the_rows_are_still_an_overflow(read):
    with pytest.raises(OutputError, match="too wide"):
        read(SWMM.replace("    2.40", "********"), output=True, heading="Runoff S", column=4)


RUN = """\
Per MPI rank memory allocation (min/avg/max) = 3.2 | 3.2 | 3.2 Mbytes
   Step          Temp          Press
{}   1.5           -3.5
{}   1.25          5.5
Loop time of 0.25 on 1 procs for 50 steps with 4000 atoms

Section |  min time  |  avg time  |  max time  |%varavg| %total
---------------------------------------------------------------
Pair    | 0.2        | 0.2        | 0.2        |   0.0 | 80.00

Histogram: 1 0 0 0 0 0 0 0 0 0
Dangerous builds = 0
"""
TOP = "LAMMPS (2 Aug 2023)\nthermo_style custom step temp press\n  1 by 1 by 1 MPI processor grid\n"
LOG = TOP + RUN.format(0, 50) + "run 50\n" + RUN.format(100, 150) + "Total wall time: 0:00:01\n"
WAYS = [{}, {"heading": "Per MPI"}, {"heading": "Per MPI", "end": "^Loop time"}]


@pytest.mark.parametrize("keys", WAYS)
def test_reads_every_run_of_a_log(read, keys):
    series = read(LOG.rstrip(), output=True, column="Temp", key="Step", **keys)
    assert series.keys[0].tolist() == [0, 50, 100, 150]
    assert series.values.tolist() == [1.5, 1.25] * 2


def test_end_stops_at_the_first_table(read):
    series = read(LOG, output=True, column="Press", key="Step", end="^Loop")
    assert series.values.tolist() == [-3.5, 5.5]


@pytest.mark.parametrize("keys", WAYS)
def test_a_warning_among_the_rows_never_ends_the_table(read, keys):
    log = LOG.replace("\n150", "\nWARNING: Bond atoms are far apart at this step\n150")
    with pytest.raises(OutputError):
        read(log, output=True, column="Temp", key="Step", **keys)
    series = read(log, output=True, column="Temp", key="Step", ignore="^WARNING", **keys)
    assert series.values.size == 4


@pytest.mark.parametrize("keys", WAYS)
def test_a_log_that_ends_in_an_error_fails_the_run(read, keys):
    log = LOG[: LOG.rindex("Loop time")] + "ERROR: Lost atoms: original 4000 current 3990\n"
    with pytest.raises(OutputError):
        read(log, output=True, column="Temp", key="Step", **keys)


def test_end_may_be_a_line_that_also_stands_above_the_rows(read):
    text = "well  head\n-----\nNorth well A  1.5\nNorth well B  2.5\n-----\nother  7\n"
    assert read(text, column="head", key="well", end="^---").values.tolist() == [1.5, 2.5]


PROBES = """\
# Probe 0 (0.02 0.02 0)
# Probe 1 (0.05 0.02 0)
#       Probe             0             1
#        Time
        0.5     (1 2 3)     (4 5e-05 -6)
          1     (7 8 9)     (10 11 12)
"""
FORCES = """\
# Forces
# Time\t(total_x total_y total_z)\t(viscous_x viscous_y viscous_z)
1\t(1 2 3)\t(4 5 6)
2\t(7 8 9)\t(10 11 12)
"""
NESTED = "# Time forces(pressure viscous)\n1 ((1 2 3) (4 5 6))\n2 ((7 8 9) (10 11 12))\n"


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        (PROBES, {"column": 3, "component": 2}, [5e-05, 11]),
        (PROBES, {"column": 2, "component": "z"}, [3, 9]),
        (NESTED, {"column": 3, "component": 1}, [4, 10]),
        (FORCES, {"column": "viscous_y"}, [5, 11]),
        (FORCES, {"column": "total_z", "component": 3}, [3, 9]),
        ("# Time U p\n1 (1 2 3) 4\n2 (5 6 7) 8\n", {"column": "p", "component": 1}, [4, 8]),
        ('t,U (m/s)\n1,"(1, 2)"\n2,"(3, 4)"\n', {"column": "U", "component": 2}, [2, 4]),
    ],
)
def test_reads_a_component_of_a_vector(read, text, keys, expected):
    assert read(text, output=True, key=1, **keys).values.tolist() == expected


def test_a_vector_asks_for_its_component(read):
    with pytest.raises(StudyError, match=r'line 5: "\(1 2 3\)" is a vector. Set `component`'):
        read(PROBES, output=True, column=2, key=1)
    with pytest.raises(StudyError, match="no component 4"):
        read(PROBES, output=True, column=2, key=1, component=4)
    with pytest.raises(OutputError):
        read(PROBES[:-5], output=True, column=2, key=1, component=1)
