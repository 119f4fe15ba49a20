"""Key columns: numbers, dates or text, with the parts of a date joined into one."""

import re

import numpy as np

from calibrant.problem.series import DATE, Key
from calibrant.problem.tables import cells as clues
from calibrant.problem.tables.date_parts import join_date_parts
from calibrant.problem.tables.dates import is_date, read_dates
from calibrant.problem.tables.layout import Layout
from calibrant.problem.tables.numbers import is_number, plain_numbers, read_numbers
from calibrant.problem.tables.table import DamageError, Table, quote

_SAMPLE_CELLS = 200
_EXACT_INTEGERS = 2.0**53


def read_keys(
    table: Table, indices: list[int], layout: Layout, *, output: bool
) -> tuple[tuple[Key, ...], tuple[str, ...]]:
    """The keys and their names."""
    if layout.dates and "%" in layout.dates:
        if found := _by_format(table, indices, layout, output):
            return found
    keys = [read_key(table, index, layout, output=output) for index in indices]
    if len(keys) > 1:
        return join_date_parts(table, indices, keys)
    return tuple(keys), tuple(table.name(index) for index in indices)


def read_key(table: Table, index: int, layout: Layout, *, output: bool) -> Key:
    """One key column, of the kind that most of its cells are."""
    cells = table.column(index)
    numbers = plain_numbers(table, cells, layout)
    if numbers is not None and np.abs(numbers).max() < _EXACT_INTEGERS:
        return numbers
    cells = [cell.strip() for cell in cells]
    sample = cells[:: max(1, len(cells) // _SAMPLE_CELLS)]
    if 2 * sum(map(is_date, sample)) >= len(sample):
        order = None if "%" in (layout.dates or "") else layout.dates
        return read_dates(cells, order, lambda cell: f"{table.place(cells.index(cell), index)}: ")
    distinct = list(dict.fromkeys(cells))
    words = [cell for cell in distinct if not is_number(cell)]
    if not words and not all(cell.isdigit() and cell.isascii() for cell in distinct):
        # A key is never a gap, so `missing` does not apply.
        numbers = read_numbers(
            table, index, layout.model_copy(update={"missing": None}), output=True
        )
        if not (finite := np.isfinite(numbers)).all():
            raise _bad_key(table, int(finite.argmin()), index)
        return numbers
    if not words and max(map(len, distinct)) < 16:
        return np.array(cells, dtype=np.float64)
    # Names such as 101, 102, B7 are text; one stray word among numbers is damage.
    stray = 2 * len(words) <= len(distinct)
    measured = any(re.search(r"\d[.,]\d", cell) and is_number(cell) for cell in distinct)
    for word in words:
        doubtful = measured or clues.is_gap(word) or clues.LOOSE_NUMBER.search(word)
        if not word or "**" in word or (stray and (doubtful or clues.FAILURE.search(word))):
            if not word or "**" in word or len(words) < len(distinct):
                raise _bad_key(table, cells.index(word), index)
    return np.array(cells, dtype=np.str_)


def _by_format(
    table: Table, indices: list[int], layout: Layout, output: bool
) -> tuple[tuple[Key, ...], tuple[str, ...]] | None:
    """Apply the format to the key column, or neighbouring key columns, that it fits."""
    style = layout.dates or ""
    columns = [[cell.strip() for cell in table.column(index)] for index in indices]
    failure = None
    for count in range(1, len(indices) + 1):
        for start in range(len(indices) - count + 1):
            cells = list(map(" ".join, zip(*columns[start : start + count], strict=True)))

            def place(cell: str, cells: list[str] = cells, index: int = indices[start]) -> str:
                return f"{table.place(cells.index(cell), index)}: "

            try:
                read_dates(cells[:1], style, place)
            except DamageError as error:
                failure = failure if failure and not is_date(cells[0]) else error
                continue
            kept = indices[: start + 1] + indices[start + count :]
            keys = [
                read_dates(cells, style, place)
                if position == start
                else read_key(table, index, layout, output=output)
                for position, index in enumerate(kept)
            ]
            assert keys[start].dtype == DATE
            return join_date_parts(table, kept, keys)
    if failure:
        raise failure
    return None


def _bad_key(table: Table, row: int, index: int) -> DamageError:
    cell = table.column(index)[row].strip()
    cause = f"{quote(cell)} cannot be a key among numbers" if cell else "the key is empty"
    return DamageError(f"{table.place(row, index)}: {cause}. Correct the row, or remove it.")
