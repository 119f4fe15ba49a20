"""Parse numbers: decimal commas, thousands separators, and Fortran's and C's spellings."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from calibrant.errors import StudyError
from calibrant.series import Array
from calibrant.tables.layout import TableLayout
from calibrant.tables.table import MalformedTableError, Table, quote

NA_VALUES = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none"})

_ORDINARY = re.compile(r"[+-]?\d+(?:\.\d*)?(?:[eEdD][+-]?\d+)?")
# Fortran drops the letter only to make room for a third digit, so 2020-01 is not a number.
_FORTRAN = re.compile(r"([+-]?(?:\d++\.?\d*+|\.\d++))[dDqQ]([+-]?\d+)|([+-]?\d*\.\d+)([+-]\d{3})")
_C_NAN = re.compile(r"[+-]?(?:nan\(\w*\)|nan[qs]|1\.#(?:ind|[qs]nan)\d*)", re.IGNORECASE)
_C_INFINITY = re.compile(r"[+-]?1\.#inf\d*", re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:([, '\u2019])\d{3})(?:\1\d{3})*(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:([. '\u2019])\d{3})(?:\1\d{3})*(?:,\d*)?"),
}
_AMBIGUOUS = re.compile(r"\s*[+\u2212-]?[1-9]\d{0,2}[.,]\d{3}\s*")
_TENS_OR_HUNDREDS = re.compile(r"\s*-?\d{2,3}\s*")
_COMMON_NA = {"": "nan", "NA": "nan"}
_SAMPLE_ROWS = 1000  # heuristic: the rows searched for evidence of the decimal mark


def parse_number(text: str) -> float:
    """Read a plain or Fortran number (1.0D-3, 1.0-100, nan, inf), or raise ValueError."""
    if "_" not in text:
        try:
            return float(text)
        except ValueError:
            bare = text.strip().replace("\u2212", "-")
        if bare != text:
            return parse_number(bare)
        if match := _FORTRAN.fullmatch(bare):
            return float(f"{match[1] or match[3]}e{match[2] or match[4]}")
        if _C_NAN.fullmatch(bare):
            return math.nan
        if _C_INFINITY.fullmatch(bare):
            return -math.inf if bare[0] == "-" else math.inf
    raise ValueError(f"{quote(text)} is not a number")


def number_in(cell: str, decimal: str) -> float | None:
    """The number in a cell, given the decimal mark; thousands may be separated."""
    cell = cell.strip()
    if not cell.isascii():
        if any(unicodedata.category(character) == "No" for character in cell):
            return None  # normalising would turn ten squared into 102
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    try:
        return parse_number(cell)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    if _ORDINARY.fullmatch(cell):
        return True
    return number_in(cell, ".") is not None or ("," in cell and number_in(cell, ",") is not None)


def decimal_mark(table: Table, index: int, cells: list[str], remedy: str = "") -> str:
    """Infer the decimal mark from a column, or else from the rest of its table.

    If it is ambiguous, the error ends with `remedy`, or by default with advice to set `decimal`.
    """
    for row, cell in enumerate(cells):
        if _AMBIGUOUS.fullmatch(cell):
            ambiguous = row
            break
        if mark := _implied_mark(cell):
            return mark
    else:
        return "."
    if mark := next(filter(None, map(_implied_mark, cells)), None):
        return mark
    cell = cells[ambiguous].strip()
    implied = _implied_marks(table.cells(0, _SAMPLE_ROWS))
    # Where the delimiter is a comma, a quoted "1,2" is more likely a list than a decimal comma.
    if "." in cell and table.delimiter == ",":
        return "."
    if len(implied) == 1:
        return implied.pop()
    # 1.234 is an everyday decimal, unless it stands beside 987 in a continental file.
    continental = table.delimiter == ";" and any(map(_TENS_OR_HUNDREDS.fullmatch, cells))
    if "." in cell and not implied and not continental:
        return "."
    as_decimal, as_thousands = cell.replace(",", "."), re.sub("[.,]", "", cell)
    mark, other = (".", ",") if "." in cell else (",", ".")
    remedy = (
        remedy or f'Set decimal = "{mark}" for the first, or decimal = "{other}" for the second.'
    )
    raise StudyError(
        f"{table.place(ambiguous, index)}: {quote(cell)} may be {as_decimal} or {as_thousands}. "
        + remedy
    )


def fast_numbers(table: Table, cells: list[str], layout: TableLayout) -> Array | None:
    """The fast path: the whole column by `float`, or None if any cell needs more."""
    joined = "".join(cells)
    if "_" in joined or layout.decimal == ",":
        return None
    try:
        values = np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return None
    if layout.decimal is None and table.delimiter != "," and "." in joined:
        first = next(cell for cell in cells if "." in cell)
        commas = table.delimiter == ";" or "," in "".join(table.rows[:_SAMPLE_ROWS])
        if commas and _AMBIGUOUS.fullmatch(first):
            return None
    return values


def read_numbers(
    table: Table, index: int, layout: TableLayout, *, output: bool, cells: list[str] | None = None
) -> Array:
    """One column of numbers, with NaN where they are missing. `cells` stand in for its own."""
    cells = table.column(index) if cells is None else cells
    values = fast_numbers(table, cells, layout)
    decimal: str = layout.decimal or "."
    if values is None:
        marks = {mark.strip().casefold() for mark in layout.missing_marks if isinstance(mark, str)}
        if marks:
            cells = ["" if cell.strip().casefold() in marks else cell for cell in cells]
        decimal = layout.decimal or decimal_mark(table, index, cells)
        values = _normalised_numbers(cells, decimal)
    if values is None:
        values = _cell_by_cell(table, index, cells, decimal, output=output)
    for mark in layout.missing_marks:
        number = number_in(mark, decimal) if isinstance(mark, str) else mark
        if number is not None:
            values[values == number] = np.nan
    if not output and (infinite := np.isinf(values)).any():
        raise _not_a_number_error(table, int(infinite.argmax()), index, decimal, output=False)
    return values


def _normalised_numbers(cells: list[str], decimal: str) -> Array | None:
    """The whole column at once, after rewriting decimal commas, Fortran's D and NA."""
    joined = "\n".join(cells).replace("D", "e")
    if "_" in joined or (decimal == "," and "." in joined):
        return None
    if decimal == ",":
        joined = joined.replace(",", ".")
    cells = joined.split("\n")
    try:
        return np.fromiter(map(float, map(_COMMON_NA.get, cells, cells)), np.float64, len(cells))
    except ValueError:
        return None


def _cell_by_cell(
    table: Table, index: int, cells: list[str], decimal: str, *, output: bool
) -> Array:
    known: dict[str, float] = {}
    for cell in dict.fromkeys(cells):
        number = number_in(cell, decimal)
        if number is None and cell.strip().casefold() not in NA_VALUES:
            raise _not_a_number_error(table, cells.index(cell), index, decimal, output=output)
        known[cell] = math.nan if number is None else number
    return np.fromiter(map(known.__getitem__, cells), np.float64, len(cells))


def _not_a_number_error(
    table: Table, row: int, index: int, decimal: str, *, output: bool
) -> MalformedTableError:
    cell = table.column(index)[row].strip()
    if "**" in cell:
        cause = "is how Fortran writes a number too wide for its format. Widen the format."
    elif cell.startswith("="):
        cause = (
            "is a formula with no stored result, as it was never calculated. Open the workbook in "
            "a spreadsheet, recalculate and save it."
        )
    elif is_number(cell) and number_in(cell, decimal) is None:
        cause = f'does not have the decimal mark "{decimal}". Correct the cell, or set `decimal`.'
    elif output:
        cause = "stands where a number should be."
    else:
        cause = (
            f"is not a finite number. Correct it, or set missing = {quote(cell)} if it marks a "
            f"missing value, or replace = {{ {quote(cell)} = 0 }} if it stands for a number "
            '("<0.5" for a detection limit).'
        )
    return MalformedTableError(f"{table.place(row, index)}: {quote(cell)} {cause}")


def _implied_mark(cell: str) -> str | None:
    if "." not in cell and "," not in cell:
        return None
    marks = [mark for mark in ".," if number_in(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def _implied_marks(cells: Iterable[str]) -> set[str]:
    return {mark for cell in set(cells) if (mark := _implied_mark(cell))}
