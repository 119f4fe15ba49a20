"""Pick, from a report of many tables, those that stand under one kind of heading."""

import re
from bisect import bisect_left
from dataclasses import replace

from calibrant.errors import ShortOutputError, StudyError
from calibrant.tables.cells import RULE, is_content, looks_like_row
from calibrant.tables.layout import TableLayout
from calibrant.tables.table import CELL_BREAK, MalformedTableError, Table, quote

_MAX_HEADER_LINES = 20


class TableSections:
    """`lines` has the tables under `heading` as if they were the pages of one, and no more.

    The other lines are left empty, so that every line keeps its number.
    """

    def __init__(self, lines: list[str], layout: TableLayout, output: bool) -> None:
        self.lines = lines
        self._headings: dict[int, re.Match[str]] = {}
        if layout.heading is None:
            return
        search = re.compile(layout.heading).search
        for index in range(layout.skip, len(lines)):
            if match := search(lines[index]):
                self._headings[index] = match
        if not self._headings:
            # An output may have stopped before it came to its tables.
            raise (ShortOutputError if output else StudyError)(
                f"no line matches the heading '{layout.heading}'."
            )
        self.lines = [""] * len(lines)
        for start, limit in zip(self._headings, [*self._headings, len(lines)][1:], strict=True):
            stop = _end_of_table(lines, start, limit)
            self.lines[start + 1 : stop] = lines[start + 1 : stop]

    def labelled(self, table: Table) -> Table:
        """The table with a further column for each named group of the heading."""
        labels = [
            [(text or "").strip() for text in match.groupdict().values()]
            for match in self._headings.values()
        ]
        if not labels or not labels[0]:
            return table
        starts = list(self._headings)
        groups = self._headings[starts[0]].groupdict()
        rows = [
            CELL_BREAK.join(
                [*row.split(table.split_on), *labels[bisect_left(starts, number - 1) - 1]]
            )
            for row, number in zip(table.rows, table.lines, strict=True)
        ]
        names = [*(table.names or [""] * table.width), *groups]
        return replace(table, names=names, width=len(names), rows=rows, split_on=CELL_BREAK)


def _end_of_table(lines: list[str], heading: int, limit: int) -> int:
    """A table ends at an empty or ruled line that is followed by anything but another row."""
    last, set_off = None, False
    for index in range(heading + 1, limit):
        line = lines[index]
        if not is_content(line):
            set_off = set_off or not line.strip() or bool(RULE.fullmatch(line))
        elif looks_like_row(re.sub(r"[,;|]", " ", line)) or (last and not set_off):
            last, set_off = index, False
        elif last or index - heading > _MAX_HEADER_LINES:
            break
    if last is None:
        raise MalformedTableError(
            f"line {heading + 1}: no table stands under {quote(lines[heading])}."
        )
    return last + 1
