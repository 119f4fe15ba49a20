"""Take from a table of typed columns only the columns and rows that a layout asks for."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from calibrant.tables.files import check_size
from calibrant.tables.layout import TableLayout
from calibrant.tables.names import find_column, matches
from calibrant.tables.selection import value_columns, wanted_cells, where_columns
from calibrant.tables.table import CELL_BREAK, MalformedTableError, Table
from calibrant.tables.typed_cells import cell_text


class ColumnSource(ABC):
    """A table whose library can read some of its columns, and filter its rows."""

    names: Sequence[str]

    @abstractmethod
    def distinct(self, column: int) -> list[Any]:
        """The different values of one column."""

    @abstractmethod
    def rows(self, columns: Sequence[int], where: Mapping[int, list[Any]]) -> Iterator[Any]:
        """The cells of these columns, in the rows that have one of the values under `where`."""

    @abstractmethod
    def count(self) -> int:
        """How many rows there are."""


def first_rows(source: ColumnSource, layout: TableLayout, most: int) -> Table:
    """The top of the whole table."""
    return _table(source.names, islice(source.rows(range(len(source.names)), {}), most), layout)


def narrowed(
    source: ColumnSource, layout: TableLayout, *, output: bool
) -> tuple[Table, TableLayout]:
    """The part of the table that is needed, and the layout that reads the series from it."""
    top = first_rows(source, layout, 1)
    keys = [find_column(top, key) for key in layout.key_columns]
    filters = where_columns(top, layout)
    values = value_columns(top, layout, keys + filters)
    where = {}
    for index, wanted in zip(filters, layout.where.values(), strict=True):
        distinct = source.distinct(index)
        table = _table([top.names[index]], ([each] for each in distinct), layout)
        cells = wanted_cells(table, 0, wanted, layout, output=output)
        where[index] = [v for v, cell in zip(distinct, table.rows, strict=True) if cell in cells]
    zones = matches(str(getattr(layout, "timezone", None) or CELL_BREAK), top.names)
    columns = list(dict.fromkeys([*values, *keys, *zones]))
    table = _table([top.names[i] for i in columns], source.rows(columns, where), layout)
    numbers = tuple(columns.index(index) + 1 for index in values)
    update = {"columns": numbers} if layout.columns else {"column": numbers[0]}
    key = tuple(columns.index(index) + 1 for index in keys)
    return table, layout.model_copy(update={**update, "key": key, "where": {}})


def _table(names: Sequence[str], rows: Iterator[Any], layout: TableLayout) -> Table:
    lines, size = [], 0
    for row in rows:
        lines.append(CELL_BREAK.join([cell_text(cell, layout) for cell in row]))
        check_size(size := size + len(lines[-1]))
    if not lines:
        raise MalformedTableError("the table has no such rows.")
    return Table(names, len(names), lines, range(1, len(lines) + 1), CELL_BREAK, CELL_BREAK, "row")
