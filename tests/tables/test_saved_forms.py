from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from calibrant.errors import StudyError
from calibrant.series import Series
from calibrant.tables import (
    MAX_BYTES,
    TableLayout,
    read_series,
)

Read = Callable[..., Series]

CLEAN = "day,flow\n1,0.5\n2,1250.25\n3,-3\n"
SAVED_OTHERWISE: dict[str, str | bytes] = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.replace("flow", "flow (m³/s)").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": "| day | flow |\n|---|---|\n| 1 | 0.5 |\n| 2 | 1250.25 |\n| 3 | -3 |\n",
    "aligned": " day     flow\n   1      0.5\n   2  1250.25\n   3       -3\n",
    "aligned with units": "day (d)  flow (m3 s-1)\n1 0.5\n2 1250.25\n3 -3\n",
    "aligned with decimal commas": "day flow\n1 0,5\n2 1250,25\n3 -3\n",
    "decimal commas": "day;flow\n1;0,5\n2;1250,25\n3;-3\n",
    "thousands points": "day;flow\n1;0,5\n2;1.250,25\n3;-3\n",
    "thousands blanks": "day;flow\n1;0,5\n2;1\u00a0250,25\n3;\u22123\n",
    "thousands commas": 'day,flow\n1,0.5\n2,"1,250.25"\n3,-3\n',
    "quoted": '"day","flow"\n"1","0.5"\n"2","1250.25"\n"3","-3"\n',
    "wrapped header": CLEAN.replace("flow", '"flow\n(m3/s)"'),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Gauge 7, flow by day\n\n" + CLEAN,
    "title of the same names": "flow day\n" + CLEAN.replace(",", " "),
    "metadata": "Station,1234\nHeight,56.7\n" + CLEAN,
    "comments": "# day,flow\n" + CLEAN.replace("2,", "# checked, 2\n2,"),
    "header in a comment": "# day flow\n1 0.5\n2 1250.25\n3 -3\n",
    "units row": CLEAN.replace("flow\n", "flow\nd,m3/s\n"),
    "empty rows": CLEAN.replace("\n", "\n\n") + ",\n,\n",
    "header in capitals": CLEAN.replace("day,flow", " DAY , Flow "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows": "day,flow\n1,0.5,\n2,1250.25,\n3,-3,\n",
    "remarks": 'day,flow,note\n1,0.5,"ice; gauge 2, reset"\n2,1250.25\n3,-3,ok\n',
    "total": CLEAN + "Total,1247.75\n",
    "footnote": CLEAN + "Source: the water board\n",
    "fortran": "day,flow\n1,5.0D-01\n2,0.125025+004\n3,-3.\n",
}


@pytest.mark.parametrize("form", SAVED_OTHERWISE)
def test_reads_like_the_clean_file(read: Read, form: str) -> None:
    series = read(SAVED_OTHERWISE[form], column="flow", key="day")
    assert series.values.tolist() == [0.5, 1250.25, -3]
    assert series.keys[0].tolist() == [1, 2, 3]


@pytest.mark.parametrize("form", sorted(SAVED_OTHERWISE.keys() - {"bars", "metadata"}))
def test_columns_by_number_read_alike(read: Read, form: str) -> None:
    assert read(SAVED_OTHERWISE[form], column=2).values.tolist() == [0.5, 1250.25, -3]


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        ("1.5\n2.5\n", {}, [1.5, 2.5]),
        ("42", {}, [42]),
        ("1\t1 234\n2\t2 345\n", {"column": 2}, [1234, 2345]),
        ("1\t\t5\n2\t\t6\n", {"column": 3}, [5, 6]),
        ("q\n1\n---\n3\n", {"missing": "---"}, [1, np.nan, 3]),
        ("flow\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("1,5\n2,25\n", {"column": 2}, [5, 25]),
        ("1,5\n2,25\n", {"column": 1, "decimal": ","}, [1.5, 2.25]),
        ("1,5 2,5\n3,5 4,5\n", {"column": 2}, [2.5, 4.5]),
        ("t,q\n1,NA\n2,\n3,nan\n4,7\n", {"key": "t"}, [np.nan] * 3 + [7]),
        ("t,q\n1,-9999.0\n2,ice\n3,7\n", {"key": 1, "missing": [-9999, "ice"]}, [np.nan] * 2 + [7]),
        ("q,t\n#N/A,1\n7,2\n", {"column": "q"}, [np.nan, 7]),
        ("t\ta\tb\n1\t\t5\n2\t4\t\n3\t6\t7\n", {"column": "a"}, [np.nan, 4, 6]),
        (
            "t    a    b\n1  1.5  2.5\n2       3.5\n3  4.5  5.5\n",
            {"column": "a"},
            [1.5, np.nan, 4.5],
        ),
        ("well     head\nOld Mill  1.5\nNorth     2.5\n", {"key": "well"}, [1.5, 2.5]),
        ("t,T\n1,20\n2,21\n", {"column": "T"}, [20, 21]),
        ("Day,In Bed\n1,3\n", {"column": "in_bed"}, [3]),
        ("t Q Q\n(s) (cfs) (m3/s)\n1 35 1\n", {"column": "Q (m3/s)"}, [1]),
        ("site,2019,2020\nA,1,2\nB,3,4\n", {"column": "2020", "key": "site"}, [2, 4]),
        ("0,10,20\n1,2,3\n", {"column": "20", "header": True}, [3]),
        ("2 2\n1 5\n2 6\n", {"column": 2, "skip": 1}, [5, 6]),
        ("a:b\n1:2\n", {"column": "b", "separator": ":"}, [2]),
        ("t;q\n1;1,234\n", {"key": "t", "decimal": ","}, [1.234]),
        ("t;q\n1;1,234\n", {"key": "t", "decimal": "."}, [1234]),
        ("t;q\n0,5;1,234\n", {"key": "t"}, [1.234]),
        ("t;q\n0,5;1.234\n", {"key": "t"}, [1234]),
        ("t;q\n1;1.234\n2;0.567\n", {"key": "t"}, [1.234, 0.567]),
        ("t,сток\n1,2\n".encode("cp1251"), {"column": "сток", "encoding": "cp1251"}, [2]),
        ("w,t,q\nA,1,5\nB,1,6\nA,2,7\n", {"key": "t", "where": {"w": "a"}}, [5, 7]),
        ("1 1 5\n2 1 6\n", {"key": 2, "where": {"1": 2}}, [6]),
        ("d,q\n30.01.2020,5\n31.01.2020,6\n", {"where": {"d": "2020-01-31"}}, [6]),
    ],
)
def test_reads_the_values_meant(
    read: Read, content: str | bytes, keys: dict[str, Any], expected: list[float]
) -> None:
    assert_array_equal(read(content, **keys).values, expected)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (CLEAN, {"column": "flw"}, r'table.csv: no column "flw". It has: day, flow. Did you mean'),
        (CLEAN, {"column": 3}, "no column 3"),
        (CLEAN, {}, "Set `column` to one of: day, flow"),
        ("1 2\n3 4\n", {"column": "q"}, "no header.*number"),
        ("t,Q (cfs),Q (m3/s)\n1,2,3\n", {"column": "Q"}, r"2 \(Q \(cfs\)\), 3"),
        ("t;q\n1;1,234\n", {"key": "t"}, 'line 2, column "q": "1,234" may be.*decimal = ","'),
        ("t;q\n1;1.234\n2;987\n", {"key": "t"}, "may be 1.234 or 1234"),
        ("t;q\n1;1,5\n2;2.5\n", {"key": "t"}, "line 3.*decimal mark"),
        ("1,5\n2,25\n", {"column": 1}, "two columns or one number"),
        ("t,q\n1,2,5\n2,3,5\n", {"column": "q"}, "line [12]"),
        ("t,q\n1,2,5\n2,3,5\n", {"column": 2}, "line [12]"),
        ("t,q\n1,2\n2,3,5\n3,4\n", {"column": "q"}, "line 3.*3 cells"),
        ("t,q\n1,n.d.\n2,3\n", {"column": "q"}, 'line 2.*missing = "n.d.".*replace'),
        ("q\nabout 3\n4\n5\n", {}, "line 2"),
        ("q\n4\n5\nabout 3\n", {}, "line 4"),
        ("w,q\nA,broken\nB,4\nC,5\n", {"key": 1}, "line 2"),
        ("w,q\nA,3\nB,4\nC,broken\n", {"key": 1}, "line 4"),
        ("q,t\n1,1\n#DIV/0!,2\n3,3\n", {"column": "q"}, "line 3"),
        ("t,q\n1,1_000\n", {"column": "q"}, "line"),
        ("t,q\n1,inf\n", {"column": "q"}, "line 2.*finite"),
        ("t a b\n1 2 3\n2 4\n3 5 6\n", {"column": "a"}, "line 3.*NA"),
        ("Station 1234\n1 5\n2 6\n", {"column": 2}, "line 1.*skip = 1"),
        ("w,q\nAb,1\n", {"where": {"w": "Ac"}}, "no row has.*It has: Ab"),
        ("", {}, "empty"),
        ("t,q\n", {}, "no row"),
        (b"\xd0\xcf\x11\xe0\0\0", {}, "Save the table as CSV"),
        (b"t,q\n\xff,1\n", {"encoding": "utf-8"}, "line 2.*`encoding`"),
    ],
)
def test_says_what_is_wrong(
    read: Read, content: str | bytes, keys: dict[str, Any], message: str
) -> None:
    with pytest.raises(StudyError, match=message):
        read(content, **keys)


def test_refuses_a_file_past_the_limit_without_reading_it(tmp_path: Path) -> None:
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(StudyError, match="the limit is 500 MB"):
        read_series(path, TableLayout())


@pytest.mark.parametrize(
    "keys",
    [
        {"column": 0},
        {"key": [1, ""]},
        {"dates": "dmy"},
        {"dates": "%Q"},
        {"separator": "ab"},
        {"encoding": "hex"},
        {"colum": 1},
    ],
)
def test_layout_refuses_meaningless_keys(keys: dict[str, Any]) -> None:
    with pytest.raises(ValueError, match=next(iter(keys))):
        TableLayout(**keys)


def test_stray_byte_leaves_other_accents_alone(read: Read) -> None:
    content = "Größe,Höhe,Süd\n1,2,a".encode() + b"\xff\n"
    assert read(content, column="Höhe").values.tolist() == [2]


@pytest.mark.parametrize("filler", " 1,-(")
def test_very_long_line_is_read_in_linear_time(read: Read, filler: str) -> None:
    with pytest.raises(StudyError):
        read(f"t,q\n1,2\n{filler * 50_000}x,x,x\n3,4\n", column="q")


@pytest.mark.parametrize(
    ("rows", "values"),
    [
        ("2000-01-01 2.5", [2.5]),
        ("2000-01-01 2,5", [2.5]),
        ("2000-01-01 NA\n2000-01-02 2,5", [np.nan, 2.5]),
    ],
)
def test_a_comma_in_the_title_is_not_the_delimiter(read, rows, values):
    series = read(f"Flow by date, gauge 7\n\nDate Flow\n{rows}\n".encode(), key=1)
    assert_array_equal(series.values, values)
    assert series.key_names == ("Date",)
