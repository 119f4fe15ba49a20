"""Measure the rows of a file: how they are cut, how wide they are, and where they begin."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from calibrant.tables import cells as clues
from calibrant.tables.delimiters import (
    ALIGNED,
    BLANKS,
    filled,
    header_readings,
    join_times,
    likely_separators,
    split,
)
from calibrant.tables.layout import TableLayout
from calibrant.tables.names import matches, without_unit
from calibrant.tables.structure import TableStructure

SAMPLE_ROWS = 30
LONGEST_PREAMBLE = 5000


@dataclass(frozen=True, slots=True)
class Sniffer:
    """The lines of one file, and the questions that finding its table asks of them."""

    lines: list[str]
    layout: TableLayout
    separator: str | None
    """Known beforehand, if the layout or the file states it."""
    output: bool

    def below(self, start: int) -> Iterator[int]:
        """The lines with content, from `start` down."""
        return (i for i in range(start, len(self.lines)) if clues.is_content(self.lines[i]))

    def above(self, stop: int) -> Iterator[int]:
        """The lines with content above `stop`, upward."""
        upward = range(stop - 1, self.layout.skip - 1, -1)
        return (i for i in upward if clues.is_content(self.lines[i]))

    def is_value(self, cell: str) -> bool:
        """Whether the cell is a value, or the declared mark of a missing one."""
        return clues.is_value(cell) or (cell != "" and cell in self.layout.gap_marks)

    def shapes(self, start: int, *, to_the_end: bool = False) -> list[TableStructure]:
        """The table that each likely separator would make of the lines from `start` on."""
        sample = list(islice(self.below(start), SAMPLE_ROWS))
        if to_the_end and len(sample) == SAMPLE_ROWS:
            sample = sorted({*sample, *islice(self.above(len(self.lines)), 2 * SAMPLE_ROWS)})
        texts = [self.lines[index] for index in sample]
        separators = [self.separator] if self.separator else likely_separators(texts)
        shapes = (self._shape(texts, start, separator) for separator in separators)
        return [shape for shape in shapes if shape]

    def with_header(
        self, shape: TableStructure, line: int, wanted: Sequence[str] = ()
    ) -> TableStructure | None:
        """The shape with this line as its header, if it has as many names as there are columns."""
        row = split(self.lines[shape.start], shape.separator)
        joined = join_times(row) if shape.separator == BLANKS else row
        for names in header_readings(self.lines[line], shape.separator):
            if not has_names(names, wanted):
                continue
            found = replace(shape, names=names, header=line)
            if len(names) == shape.width:
                return found
            if len(names) == len(joined):
                numeric = tuple(index for index, cell in enumerate(joined) if self.is_value(cell))
                return replace(found, width=len(joined), numeric=numeric, joins_times=True)
            # Some programs end each line with the separator, and some drop empty cells there.
            lenient = shape.separator not in ALIGNED and clues.is_content(self.lines[line])
            if lenient and (width := filled(names)) >= max(2, filled(row)):
                even = shape.even and width <= shape.width and all(row[: filled(row)])
                return replace(found, width=width, names=names[:width], even=even)
        return None

    def may_be_row(self, shape: TableStructure, line: int) -> bool:
        """Whether a line above the first sound row could be a damaged one."""
        cells = shape.split(self.lines[line])
        if self.is_value(cells[0]) or clues.RUN_TOGETHER.fullmatch(cells[0]):
            return True
        values = shape.values(cells) if len(cells) == shape.width else []
        return bool(values) and (any(map(self.is_value, values)) or all(map(clues.is_gap, values)))

    def is_units(self, shape: TableStructure, line: int, *, strictly: bool) -> bool:
        """Whether a line gives units. Unless `strictly`, a second line of names will do."""
        cells = next(header_readings(self.lines[line], shape.separator))
        if shape.separator not in ALIGNED or len(cells) == shape.width:
            cells = shape.values(cells)
        words = [cell for cell in cells if cell not in ("", "-")]
        if not words or any(map(self.is_value, words)):
            return False
        if strictly:
            return all(map(clues.is_unit, words))
        wordy = not any(clues.is_gap(word) or clues.LOOSE_NUMBER.search(word) for word in words)
        return any(map(clues.is_unit, words)) or (wordy and len(words) > 1)

    def _shape(self, texts: list[str], start: int, separator: str) -> TableStructure | None:
        rows = (split(text, separator) for text in texts)
        marked = [(cells, marks) for cells in rows if any(marks := list(map(self.is_value, cells)))]
        if not marked:
            return None
        # Rows weigh by their values, so that a few lines of data outvote a wordy preamble.
        votes: Counter[int] = Counter()
        for cells, marks in marked:
            votes[len(cells)] += 100 * sum(marks) ** 2 // len(cells)
        width = max(votes, key=lambda count: (votes[count], count))
        widths = [len(cells) for cells, _ in marked]
        widths = widths[widths.index(width) :]
        full = [(cells, marks) for cells, marks in marked if len(cells) == width]
        numeric = []
        for index in range(width):
            others = [cells[index] for cells, marks in full if not marks[index]]
            words = sum(not clues.is_gap(cell) for cell in others)
            if len(full) - others.count("") >= max(2 * words, 1):
                numeric.append(index)
        even = widths.count(width) >= 0.9 * len(widths)
        shape = TableStructure(separator, width, tuple(numeric), start, even)
        for line in islice(self.below(start), LONGEST_PREAMBLE):
            cells = split(self.lines[line], separator)
            if shape.is_row(["nan" if cell and self.is_value(cell) else cell for cell in cells]):
                return replace(shape, start=line)
        return None


def has_names(names: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether all wanted names are there, though their units may be on the line below."""
    return all(matches(name, names) or matches(without_unit(name), names) for name in wanted)
