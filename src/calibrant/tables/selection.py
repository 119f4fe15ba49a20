"""Choose the rows and the column that a layout asks for."""

import numpy as np

from calibrant.diagnostic import Diagnostic, warn
from calibrant.errors import ShortOutputError, StudyError, listing, suggestion
from calibrant.tables.cells import is_missing
from calibrant.tables.dates import is_date, parse_date, read_dates
from calibrant.tables.layout import TableLayout, Wanted, alternatives
from calibrant.tables.names import find_column, fold, matches
from calibrant.tables.numbers import decimal_mark, number_in
from calibrant.tables.table import MalformedTableError, Table, quote


def where_columns(table: Table, layout: TableLayout) -> list[int]:
    """The columns in `where`. TOML's keys are text, so digits may be a column's number."""
    return [
        find_column(table, int(name) if _is_column_number(name, table) else name)
        for name in layout.where
    ]


def value_columns(table: Table, layout: TableLayout, taken: list[int]) -> list[int]:
    """The columns asked for, or the only one left."""
    if layout.value_columns:
        return [find_column(table, column) for column in layout.value_columns]
    left = [index for index in range(table.width) if index not in taken]
    if len(left) > 1:
        left = [
            index for index in left if table.heading(index) or "".join(table.column(index)).strip()
        ]
    if len(left) == 1:
        return left
    if not left:
        raise StudyError("every column is a key, so none is left for the values. Check `key`.")
    choices = listing(table.heading(index) or index + 1 for index in left)
    raise StudyError(
        f"several columns could hold the values. Set `column` to one of: {choices}. "
        "For several, list them in `columns`."
    )


def matching_rows(table: Table, layout: TableLayout, indices: list[int], *, output: bool) -> Table:
    """The rows that `where` keeps."""
    for index, wanted in zip(indices, layout.where.values(), strict=True):
        equal = wanted_cells(table, index, wanted, layout, output=output)
        cells = map(str.strip, table.column(index))
        table = table.take([row for row, cell in enumerate(cells) if cell in equal])
    return table


def wanted_cells(
    table: Table, index: int, wanted: Wanted, layout: TableLayout, *, output: bool
) -> set[str]:
    """The cells of a column that equal the wanted value, or any of a list."""
    cells = [cell.strip() for cell in table.column(index)]
    equal = {
        each if isinstance(each, str) else f"{each:.15g}": _equal_cells(
            table, index, cells, each, layout
        )
        for each in alternatives(wanted)
    }
    if absent := [text for text, found in equal.items() if not found]:
        distinct = list(dict.fromkeys(cells))
        message = (
            f"row has {' or '.join(map(quote, absent))} in column {quote(table.name(index))}, as "
            f"`where` asks. It has: {listing(distinct)}.{suggestion(absent[0], distinct[:1000])}"
        )
        if len(absent) == len(equal):
            # An output may have stopped before it came to these rows.
            raise (ShortOutputError if output else StudyError)(f"no {message}")
        warn(Diagnostic.note(f"No {message}"))
    return set().union(*equal.values())


def without_unused_rows(table: Table, keys: list[int], column: int) -> Table:
    """Leave out rows with neither key nor value, as beside a longer column in a spreadsheet."""
    first = table.column(keys[0])
    if all(map(str.strip, first)):
        return table
    rows = zip(*(table.column(index) for index in (column, *keys)), strict=True)
    used = [
        row
        for row, (value, *labels) in enumerate(rows)
        if "".join(labels).strip() or not is_missing(value.strip())
    ]
    if not used:
        raise MalformedTableError(f"column {quote(table.name(column))} and its key are empty.")
    return table.take(used)


def _is_column_number(name: str, table: Table) -> bool:
    return name.isdecimal() and int(name) > 0 and not matches(name, table.names)


def _equal_cells(
    table: Table, index: int, cells: list[str], wanted: float | str, layout: TableLayout
) -> set[str]:
    distinct = list(dict.fromkeys(cells))
    if not isinstance(wanted, str):
        decimal = layout.decimal or decimal_mark(table, index, cells)
        return {cell for cell in distinct if number_in(cell, decimal) == wanted}
    wanted = wanted.strip()
    if wanted in distinct:
        return {wanted}
    if is_date(wanted) and (dated := [c for c in distinct if layout.dates or is_date(c)]):
        stamps = read_dates(
            dated, layout.dates, lambda cell: f"{table.place(cells.index(cell), index)}: "
        )
        return {dated[row] for row in np.flatnonzero(stamps == parse_date(wanted))}
    return {cell for cell in distinct if fold(cell) == fold(wanted)}
