"""The sheets of an .xlsx workbook, as lines like those of a text file.

Imported only when a workbook is read, because openpyxl is slow to load.
"""

import io
import re
import zipfile
from collections.abc import Iterable, Sequence

import openpyxl

from calibrant.diagnostic import Diagnostic, warn
from calibrant.errors import StudyError, listing, suggestion
from calibrant.tables.files import check_size
from calibrant.tables.layout import TableLayout
from calibrant.tables.names import matches
from calibrant.tables.table import CELL_BREAK, MalformedTableError
from calibrant.tables.typed_cells import cell_text

_FORMULA = rb"<(?:x:)?f\b(?:[^<>]*/>|[^<]*</(?:x:)?f>)\s*"
_BARE_FORMULA = re.compile(
    rb'<(?:x:)?c (?![^>]*t="str")[^>]*>\s*' + _FORMULA + rb"(?:<v ?/>|<v></v>)?\s*</(?:x:)?c>"
)
_ZERO_FORMULA = re.compile(_FORMULA + rb"<(?:x:)?v>0(?:\.0*)?<")
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


def read_sheets(data: bytes, layout: TableLayout) -> dict[str, list[str]]:
    """The sheet that `layout` names, or else every visible sheet that has cells."""

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
            parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
            found = [
                (_BARE_FORMULA.search(x), _ZERO_FORMULA.search(x)) for x in map(archive.read, parts)
            ]
            has_bare, has_zero = (any(each[i] for each in found) for i in (0, 1))
            is_stale = has_zero and bool(_RECALCULATE.search(archive.read("xl/workbook.xml")))
        sheets = _cells(data, layout, results=True)
        if has_bare or has_zero:
            for title, formulas in _cells(data, layout, results=False).items():
                sheets[title] = _with_formulas(title, sheets[title], formulas, has_bare, is_stale)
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


def _with_formulas(
    title: str,
    results: list[Sequence[object]],
    formulas: list[Sequence[object]],
    has_bare: bool,
    is_stale: bool,
) -> list[Sequence[object]]:
    """The results, with its text in the place of each formula that was never calculated.

    Programs write formulas with no result, or with 0 and a request to calculate on loading
    (`is_stale`). Neither must pass for a missing value or a measured 0.
    """
    texts = {
        (i, j): str(getattr(formula, "text", formula))
        for i, rows in enumerate(zip(results, formulas, strict=True))
        for j, (result, formula) in enumerate(zip(*rows, strict=True))
        if formula != result
    }
    calculated = {j for i, j in texts if results[i][j]}
    cells = [list(row) for row in results]
    for (i, j), text in texts.items():
        if has_bare if cells[i][j] is None else is_stale and j not in calculated:
            cells[i][j] = text
    if len(texts) > 1 and not (calculated or is_stale or has_bare):
        message = f'Every formula in the sheet "{title}" has the stored result 0.'
        advice = "If they were never calculated, recalculate the workbook and save it."
        warn(Diagnostic("fit", "doubtful", message, advice=advice))
    return list(cells)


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
        CELL_BREAK.join(cell_text(cell, layout) for cell in row).rstrip(CELL_BREAK) for row in rows
    ]
    width = max((line.count(CELL_BREAK) for line in lines), default=0)
    return [line and line + CELL_BREAK * (width - line.count(CELL_BREAK)) for line in lines]
