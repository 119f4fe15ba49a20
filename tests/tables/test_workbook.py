from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from calibrant.errors import OutputError, StudyError
from calibrant.tables import (
    TableLayout,
    read_records,
    read_series,
)


def workbook(folder: Path, **sheets: list[list[Any]]) -> Path:
    book = openpyxl.Workbook()
    book.remove(book.worksheets[0])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_finds_the_table_among_notes(tmp_path: Path) -> None:
    rows: list[list[Any]] = [
        ["Gauge 7"],
        [],
        [None, "Date", "Flow"],
        [None, datetime(2020, 4, 3), 1.234],
        [None, datetime(2020, 4, 4)],
        [None, "Total", 1.234],
    ]
    path = workbook(tmp_path, Notes=[["Exported on", datetime(2021, 1, 1)]], Data=rows)
    series = read_series(path, TableLayout(key="date"))
    assert_array_equal(series.values, [1.234, np.nan])
    assert series.keys[0][0] == np.datetime64("2020-04-03")


def test_two_fitting_sheets_need_a_choice(tmp_path: Path) -> None:
    path = workbook(tmp_path, North=[["q"], [1]], South=[["q"], [2]])
    with pytest.raises(StudyError, match="`sheet` to one of: North, South"):
        read_series(path, TableLayout())
    with pytest.raises(StudyError, match='Did you mean "South"'):
        read_series(path, TableLayout(sheet="Suoth"))
    assert read_series(path, TableLayout(sheet="south")).values.tolist() == [2]
    assert read_series(path, TableLayout(sheet=1)).values.tolist() == [1]


def test_half_written_workbook_fails_the_run(tmp_path: Path) -> None:
    path = workbook(tmp_path, Data=[["q"], [1]])
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(OutputError, match="not a readable"):
        read_series(path, TableLayout(), output=True)


def test_formula_never_calculated_is_not_a_missing_value(tmp_path: Path) -> None:
    path = workbook(tmp_path, Data=[["t", "q"], [1, 2], [2, "=B2*2"]])
    with pytest.raises(StudyError, match=r"line 3.*formula"):
        read_series(path, TableLayout(key="t"))


def test_records_come_from_a_workbook_too(tmp_path: Path) -> None:
    path = workbook(tmp_path, Data=[["Name", "Min"], ["beta", 1.234]])
    assert read_records(path) == [{"name": "beta", "min": 1.234}]
