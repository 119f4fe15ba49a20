from pathlib import Path

import pytest

from calibrant.errors import StudyError
from calibrant.tables import (
    read_records,
)


@pytest.mark.parametrize(
    "content",
    [
        "name,min,max,scale\nbeta,0.1,5,\nmax,1e-2,2,log\n",
        "\ufeffRanges;;;\r\n\r\n Name ;MIN;Max;Scale\r\nbeta;0,1;5\r\nmax;0,01;2;log\r\n;;;\r\n",
        "name  min   max  scale\nbeta  0.1   5\nmax   1D-2  2    log\n",
        ",name,min,max,scale\n0,beta,0.1,5,\n# gone,1,2\n1,max,0.01,2,log\n",
    ],
)
def test_reads_records(tmp_path: Path, content: str) -> None:
    (tmp_path / "p.csv").write_bytes(content.encode())
    assert read_records(tmp_path / "p.csv") == [
        {"name": "beta", "min": 0.1, "max": 5},
        {"name": "max", "min": 0.01, "max": 2, "scale": "log"},
    ]


def test_rows_without_numbers_are_kept(tmp_path: Path) -> None:
    (tmp_path / "p.csv").write_text("name,min,expression\nr,,a / b\na,1,\n\ns,,2 * a\nmean\n")
    assert [record["name"] for record in read_records(tmp_path / "p.csv")] == [
        "r",
        "a",
        "s",
        "mean",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,min,Min\na,1,2\n", "two columns"),
        ("a,1,2\nb,3,4\n", "needs a header"),
        ("name,min\n", "needs a header"),
        ("name;min\na;1,234\n", "line 2.*may be 1.234 or 1234"),
        ("name,min\na,1,5\n", "line 2.*3 cells"),
    ],
)
def test_ambiguous_records_are_refused(tmp_path: Path, content: str, message: str) -> None:
    (tmp_path / "p.csv").write_text(content)
    with pytest.raises(StudyError, match=rf"p\.csv: .*{message}"):
        read_records(tmp_path / "p.csv")
