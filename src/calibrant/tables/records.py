"""A small table of mixed text and numbers, read as one mapping a row."""

from pathlib import Path

from calibrant.errors import StudyError, listing, located
from calibrant.tables import files
from calibrant.tables.body import rectangular
from calibrant.tables.cells import is_content
from calibrant.tables.delimiters import filled_width, likely_delimiters, split
from calibrant.tables.layout import TableLayout
from calibrant.tables.numbers import decimal_mark, is_number, number_in
from calibrant.tables.structure import TableStructure
from calibrant.tables.table import CELL_BREAK, Table, quote

_SAMPLE_ROWS = 40  # heuristic: the rows from which the delimiter and header are inferred


def read_records(path: Path) -> list[dict[str, str | float]]:
    """The rows under the header: names in lower case, numbers parsed, blank cells left out."""
    with located(path.name):
        table = _table(*_lines(files.read_bytes(path)))
        records: list[dict[str, str | float]] = [{} for _ in table.rows]
        for index, name in enumerate(table.names):
            cells = [cell.strip() for cell in table.column(index)]
            decimal = decimal_mark(table, index, cells, "Write it as 1.2340 or as 1234, say.")
            for row, cell in enumerate(cells):
                if not cell or (index == 0 and not name):  # pandas and R number their rows there
                    continue
                number = number_in(cell, decimal)
                if not name or (number is None and is_number(cell)):
                    cause = "has another decimal mark than its column" if name else "has no header"
                    raise StudyError(
                        f"{table.place(row, index)}: {quote(cell)} {cause}. Correct it."
                    )
                records[row][name] = cell if number is None else number
        return records


def _lines(data: bytes) -> tuple[list[str], str | None]:
    if not files.is_workbook(data):
        return files.as_lines(files.as_text(data, None))
    from calibrant.tables.workbook import read_sheets

    sheets = read_sheets(data, TableLayout())
    tables = {
        title: lines for title, lines in sheets.items() if CELL_BREAK in "".join(lines)
    } or sheets
    if len(tables) > 1:
        raise StudyError(f"several sheets hold a table: {listing(tables)}. Save one by itself.")
    return next(iter(tables.values())), CELL_BREAK


def _table(lines: list[str], delimiter: str | None) -> Table:
    content = [index for index, line in enumerate(lines) if is_content(line)]
    sample = [lines[index] for index in content[:_SAMPLE_ROWS]]
    delimiter = delimiter or likely_delimiters(sample)[0]
    rows = [split(line, delimiter) for line in sample]
    # A title is told from the header by naming fewer columns than the rows fill.
    first_numeric = next(
        (i for i, cells in enumerate(rows) if any(map(is_number, cells))), len(rows) - 1
    )
    if first_numeric < 1:
        raise StudyError("the table needs a header that names its columns, and rows below it.")
    counts = sorted(sum(map(bool, cells)) for cells in rows[first_numeric:])
    most = max(sum(map(bool, cells)) for cells in rows[:first_numeric])
    enough = min(most, max(2, counts[len(counts) // 2]))
    header = next(i for i, cells in enumerate(rows) if sum(map(bool, cells)) >= enough)
    names = [name.lower() for name in rows[header][: filled_width(rows[header])]]
    for name in filter(None, names):
        if names.count(name) > 1:
            raise StudyError(
                f"line {content[header] + 1}: two columns are named {quote(name)}. Rename one."
            )
    # The header goes with the rows, since it shows where aligned columns with blanks begin.
    numbers = [index + 1 for index in content[header:]]
    structure = TableStructure(delimiter, len(names), (), content[header])
    joined = rectangular(
        [lines[index] for index in content[header:]], numbers, structure, output=False
    )
    return Table(names, len(names), joined[1:], numbers[1:], CELL_BREAK, delimiter)
