"""A rectangle of text cells, each row with the number of its line in the file."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from calibrant.errors import StudyError

CELL_BREAK = "\0"
"""Joins cells that have been split once already. No text file holds it."""

_BLOCK_ROWS = 50_000
_LONGEST_QUOTE = 60


class DamageError(StudyError):
    """The file is at fault, not the way it was asked for. In an output, this fails one run."""


def quote(text: str) -> str:
    """A cell or line, fit to stand in a message."""
    text = " ".join(text.replace(CELL_BREAK, " ").split())
    return f'"{text[:_LONGEST_QUOTE]}..."' if len(text) > _LONGEST_QUOTE else f'"{text}"'


@dataclass(slots=True)
class Table:
    """Rows are kept whole, since a string a cell would take ten times the file's size."""

    names: Sequence[str]
    """Empty if the table has no header."""
    width: int
    rows: list[str]
    lines: Sequence[int]
    joint: str | None
    """What `str.split` needs to cut any row into exactly `width` cells."""
    separator: str
    """What stands between the cells in the file."""
    _cells: list[str] | None = field(default=None, init=False)

    def column(self, index: int) -> list[str]:
        """The cells of one column, perhaps with blanks around them."""
        if len(self.rows) <= _BLOCK_ROWS:
            if self._cells is None:
                self._cells = self.cells(0, _BLOCK_ROWS)
            return self._cells[index :: self.width]
        column: list[str] = []
        for start in range(0, len(self.rows), _BLOCK_ROWS):
            column += self.cells(start, start + _BLOCK_ROWS)[index :: self.width]
        return column

    def cells(self, start: int, stop: int) -> list[str]:
        """All cells of these rows, row after row."""
        return (self.joint or " ").join(self.rows[start:stop]).split(self.joint)

    def heading(self, index: int) -> str:
        """What the header says of a column, if anything."""
        return self.names[index] if self.names else ""

    def name(self, index: int) -> str:
        """What to call a column."""
        return self.heading(index) or f"column {index + 1}"

    def place(self, row: int, index: int) -> str:
        """Where a cell is, for a message."""
        named = self.heading(index)
        return f"line {self.lines[row]}, column {quote(named) if named else index + 1}"

    def only(self, rows: Sequence[int]) -> "Table":
        """The table with just these rows."""
        return replace(
            self, rows=[self.rows[row] for row in rows], lines=[self.lines[row] for row in rows]
        )
