"""The form of a table within the lines of a file."""

from collections.abc import Sequence
from dataclasses import dataclass

from calibrant.tables.cells import is_gap, is_value
from calibrant.tables.delimiters import filled, join_times, split


@dataclass(frozen=True, slots=True)
class TableStructure:
    """Where the header and the rows are, and how rows are cut. Lines are counted from 0."""

    separator: str
    width: int
    numeric: tuple[int, ...]
    """The columns that mostly hold values."""
    start: int
    """The first line of data."""
    even: bool = True
    """Whether nearly all the rows looked at have this width."""
    names: Sequence[str] = ()
    header: int | None = None
    joins_times: bool = False

    def split(self, line: str) -> list[str]:
        """The cells of one row."""
        cells = split(line, self.separator)
        return join_times(cells) if self.joins_times else cells

    def values(self, cells: Sequence[str]) -> list[str]:
        """The cells that stand where values belong."""
        return [cells[index] for index in self.numeric if index < len(cells)]

    def is_row(self, cells: Sequence[str]) -> bool:
        """Whether these cells are data beyond doubt."""
        values = self.values(cells)
        return (
            filled(cells) <= self.width <= len(cells)
            and any(map(is_value, values))
            and all(is_value(cell) or is_gap(cell) for cell in values)
        )
