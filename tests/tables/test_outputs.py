from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from calibrant.errors import OutputError, ShortOutputError, StudyError
from calibrant.series import Series
from calibrant.tables import (
    TableLayout,
    read_series,
)

Read = Callable[..., Series]

LISTING = """\
 PROGRAM ROUTE   VERSION 2.1
 NSTEP =   3    DT =  0.500

     TIME        FLOW       STAGE
    (HRS)       (CFS)        (FT)
 --------------------------------
    0.000  0.1000D+01  0.2000E+00
    0.500  0.2500D+01  0.1000-100

     TIME        FLOW       STAGE
    (HRS)       (CFS)        (FT)
    1.000 -0.3000D+01  0.4000E+00
 --------------------------------
 NORMAL END OF RUN AFTER 3 STEPS
"""


@pytest.mark.parametrize("keys", [{"column": "flow", "key": "time"}, {"column": 2, "key": 1}])
def test_reads_a_fortran_listing(read: Read, keys: dict[str, Any]) -> None:
    series = read(LISTING, output=True, **keys)
    assert series.values.tolist() == [1, 2.5, -3]
    assert series.keys[0].tolist() == [0, 0.5, 1]


def test_reads_ngspice_wrdata(read: Read) -> None:
    rows = "-2.05700000e-01  7.64000000e-01 \n 5.90000000e-01 -2.10000000e-01 \n"
    assert read(rows, output=True, key=1).values.tolist() == [0.764, -0.21]
    named = " v-sweep         i(vload)       \n" + rows
    assert read(named, output=True, column="i(vload)").values.tolist() == [0.764, -0.21]


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("separator", [",", " ", "\t", ";"])
@pytest.mark.parametrize(
    "content",
    [
        "",
        "t,y,z\n",
        "t,y",
        "t,y,z\n0,1",
        "t,y,z\n0,1,2\n1,2",
        "t,y,z\n0,1,2\n1,2,3\n2",
        "t,y,z\n0,1\n1,2,3\n2,3,4\n",
        "t,y,z\n0,********,2\n1,2,3\n",
        "t,y,z\n********,********,********\n1,2,3\n",
        "t,y,z\n0,1,2\n********,********,********\n",
        "t,y,z\n************************\n1,2,3\n2,3,4\n",
        "t,y,z\n0,1,2\n********,2,3\n2,3,4\n",
        "t,y,z\nERROR,ERROR,ERROR\n1,2,3\n",
        "t,y,z\nbad,bad,bad\n1,2,3\n",
        "t,y,z\nsolver gave up\n1,2,3\n2,3,4\n",
        "t,y,z\n0,oops,2\n1,2,3\n",
        "t,y,z\n0,1,2\noops,2,3\n2,3,4\n",
        "t,y,z\n0,1,2\n1,2,3\nsolver gave up\n",
        "t,y,z\n0,1,2\n1,2,3\n\nError: step too small\n",
        "t,y,z\n0,1,2\n1,2.0e-,3\n",
        "t,y,z\n0,1,2\n\0\0\0\0",
        "Segmentation fault\n",
    ],
)
def test_malformed_output_fails_the_run(
    read: Read, content: str, separator: str, named: bool
) -> None:
    keys = {"column": "y", "key": "t"} if named else {"column": 2, "key": 1}
    with pytest.raises(OutputError, match=r"table\.csv: "):
        read(content.replace(",", separator), output=True, **keys)


@pytest.mark.parametrize(
    "first",
    [
        "0 ********",
        "******** ********",
        "0 oops",
        "0",
        "0 1.5-2.5",
        "ERROR ERROR",
        "****************",
    ],
)
def test_malformed_first_row_is_not_taken_for_a_title(read: Read, first: str) -> None:
    with pytest.raises(OutputError, match="line 1"):
        read(f"{first}\n1 2\n2 3\n", output=True, column=2)


def test_message_with_a_number_is_not_a_table_without_the_column(read: Read) -> None:
    with pytest.raises(OutputError, match="Error 42"):
        read("Error 42\n", output=True, column="y")


def test_missing_output_fails_the_run(tmp_path: Path) -> None:
    with pytest.raises(OutputError, match=r"out\.csv: there is no such file"):
        read_series(tmp_path / "out.csv", TableLayout(), output=True)


@pytest.mark.parametrize("keys", [{"column": "q"}, {"column": 3}, {}, {"key": "t"}])
def test_mistake_in_the_study_is_not_a_failed_run(read: Read, keys: dict[str, Any]) -> None:
    with pytest.raises(StudyError):
        read("t,y\n1,2\n1,3\n", output=True, **keys)


def test_rows_not_yet_written_are_a_short_output(read: Read) -> None:
    with pytest.raises(ShortOutputError):
        read("well,y\nA,2\n", output=True, where={"well": "B"})


def test_nan_and_infinity_are_returned(read: Read) -> None:
    series = read("NaN\n-nan(ind)\n-Infinity\n1\n", output=True)
    assert_array_equal(series.values, [np.nan, np.nan, -np.inf, 1])


def test_merging_duplicates_does_not_hide_nan(read: Read) -> None:
    assert np.isnan(read("t,y\n1,2\n1,nan\n", output=True, key="t", repeated="mean").values).any()
