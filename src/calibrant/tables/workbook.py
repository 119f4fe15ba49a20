"""The sheets of an .xlsx workbook, as lines like those of a text file.

Imported only when a workbook is read, because openpyxl is slow to load.
"""

import io
import re
import zipfile
from collections.abc import Iterable, Sequence
from datetime import datetime, time, timedelta

import openpyxl

from calibrant.errors import StudyError, listing, suggestion
from calibrant.tables.files import check_size
from calibrant.tables.layout import TableLayout
from calibrant.tables.names import matches
from calibrant.tables.table import CELL_BREAK, MalformedTableError

_BARE_FORMULA = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def read_sheets(data: bytes, layout: TableLayout) -> dict[str, list[str]]:
    """The sheet that `layout` names, or else every visible sheet that has cells."""

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
            parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
            uncalculated = any(_BARE_FORMULA.search(archive.read(name)) for name in parts)
        sheets = _cells(data, layout, results=True)
        if uncalculated:
            # Programs write formulas without results, and those must not pass for missing values.
            for title, formulas in _cells(data, layout, results=False).items():
                sheets[title] = [
                    [formula if cell is None else cell for cell, formula in zip(*rows, strict=True)]
                    for rows in zip(sheets[title], formulas, strict=True)
                ]
    except StudyError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise MalformedTableError(
            f"the file is not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from None
    texts = {title: _as_lines(rows, layout) for title, rows in sheets.items()}
    if not (texts := {title: lines for title, lines in texts.items() if any(lines)}):
        raise MalformedTableError("the sheet is empty.")
    return texts


def _cells(data: bytes, layout: TableLayout, *, results: bool) -> dict[str, list[Sequence[object]]]:
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
    if layout.sheet is None:
        chosen = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    else:
        titles = [sheet.title for sheet in book.worksheets]
        chosen = [book.worksheets[_find_sheet(layout.sheet, titles)]]
    for sheet in chosen:
        sheet.reset_dimensions()  # some writers state a wrong extent, which would cut the table
    return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in chosen}


def _find_sheet(sheet: int | str, titles: list[str]) -> int:
    found = matches(sheet, titles) if isinstance(sheet, str) else [sheet - 1]
    if len(found) == 1 and found[0] < len(titles):
        return found[0]
    raise StudyError(
        f'no sheet "{sheet}". It has: {listing(titles)}.{suggestion(str(sheet), titles)}'
    )


def _as_lines(rows: Iterable[Iterable[object]], layout: TableLayout) -> list[str]:
    lines = [
        CELL_BREAK.join(_as_text(cell, layout) for cell in row).rstrip(CELL_BREAK) for row in rows
    ]
    width = max((line.count(CELL_BREAK) for line in lines), default=0)
    return [line and line + CELL_BREAK * (width - line.count(CELL_BREAK)) for line in lines]


def _as_text(cell: object, layout: TableLayout) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float):
        text = repr(cell)
        # A fourth decimal keeps a true number such as 1.234 from being ambiguous with thousands.
        text += "0" if text[-4:-3] == "." else ""
        return text.replace(".", layout.decimal or ".")
    if isinstance(cell, datetime):
        if layout.dates and "%" in layout.dates:
            return cell.strftime(layout.dates)
        return cell.isoformat(timespec="milliseconds")
    if isinstance(cell, time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return " ".join(str(cell).split())
