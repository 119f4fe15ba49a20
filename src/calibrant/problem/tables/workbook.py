"""The sheets of an .xlsx workbook, as lines like those of a text file."""

import io
import zipfile
from collections.abc import Iterable
from datetime import datetime, time, timedelta

from calibrant.problem.errors import StudyError, listing, suggestion
from calibrant.problem.tables.files import check_size
from calibrant.problem.tables.layout import Layout
from calibrant.problem.tables.names import matches
from calibrant.problem.tables.table import JOINT, DamageError


def read_sheets(data: bytes, layout: Layout) -> dict[str, list[str]]:
    """The sheet that `layout` names, or else every visible sheet that has cells."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        if layout.sheet is None:
            chosen = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        else:
            titles = [sheet.title for sheet in book.worksheets]
            chosen = [book.worksheets[_find_sheet(layout.sheet, titles)]]
        sheets = {}
        for sheet in chosen:
            # Some writers state a wrong extent, which would cut the table short.
            sheet.reset_dimensions()  # type: ignore[attr-defined]
            sheets[sheet.title] = _as_lines(sheet.iter_rows(values_only=True), layout)
    except StudyError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise DamageError(
            f"the file is not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from None
    if not (sheets := {title: lines for title, lines in sheets.items() if any(lines)}):
        raise DamageError("the sheet is empty.")
    return sheets


def _find_sheet(sheet: int | str, titles: list[str]) -> int:
    found = matches(sheet, titles) if isinstance(sheet, str) else [sheet - 1]
    if len(found) == 1 and found[0] < len(titles):
        return found[0]
    raise StudyError(
        f'no sheet "{sheet}". It has: {listing(titles)}.{suggestion(str(sheet), titles)}'
    )


def _as_lines(rows: Iterable[Iterable[object]], layout: Layout) -> list[str]:
    lines = [JOINT.join(_as_text(cell, layout) for cell in row).rstrip(JOINT) for row in rows]
    width = max((line.count(JOINT) for line in lines), default=0)
    return [line and line + JOINT * (width - line.count(JOINT)) for line in lines]


def _as_text(cell: object, layout: Layout) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float):
        text = repr(cell)
        # A fourth decimal keeps a true number such as 1.234 from being doubted as thousands.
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
