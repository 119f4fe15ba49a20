"""Infer a table's dialect from a sample of lines: delimiter, width and first data row."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from calibrant.tables.cells import (
    RUN_TOGETHER,
    STANDALONE_NUMBER,
    is_content,
    is_missing,
    is_unit,
    is_value,
)
from calibrant.tables.dates import is_date
from calibrant.tables.delimiters import (
    ALIGNED,
    WHITESPACE,
    filled_width,
    header_tokenisations,
    join_times,
    likely_delimiters,
    split,
)
from calibrant.tables.layout import TableLayout
from calibrant.tables.names import matches, without_unit
from calibrant.tables.structure import TableStructure
from calibrant.tables.values import is_censored

# Heuristics. The first two bound the cost of sniffing a large file.
SAMPLE_ROWS = 30
MAX_PREAMBLE_LINES = 5000
_UNIFORM_FRACTION = 0.9  # of the sampled rows, that have the modal width


@dataclass(frozen=True, slots=True)
class Sniffer:
    """The lines of one file, and the tests by which its table is located."""

    lines: list[str]
    layout: TableLayout
    delimiter: str | None
    """Known beforehand, if the layout or the file states it."""
    output: bool

    def below(self, start: int) -> Iterator[int]:
        """The lines with content, from `start` down."""
        return (i for i in range(start, len(self.lines)) if is_content(self.lines[i]))

    def above(self, stop: int) -> Iterator[int]:
        """The lines with content above `stop`, upward."""
        upward = range(stop - 1, self.layout.skip - 1, -1)
        return (i for i in upward if is_content(self.lines[i]))

    def is_value(self, cell: str) -> bool:
        """Whether the cell is a value, an observed limit, or a declared mark."""
        if is_value(cell) or (not self.output and is_censored(cell)):
            return True
        replaced = (mark.casefold() for mark in self.layout.replace)
        return cell != "" and (cell in self.layout.missing_marks or cell.casefold() in replaced)

    def candidates(self, start: int, *, to_the_end: bool = False) -> list[TableStructure]:
        """The structure that each likely delimiter would give the lines from `start` on."""
        sample = list(islice(self.below(start), SAMPLE_ROWS))
        if to_the_end and len(sample) == SAMPLE_ROWS:
            sample = sorted({*sample, *islice(self.above(len(self.lines)), 2 * SAMPLE_ROWS)})
        texts = [self.lines[index] for index in sample]
        delimiters = [self.delimiter] if self.delimiter else likely_delimiters(texts)
        candidates = (self._candidate(texts, start, delimiter) for delimiter in delimiters)
        return [candidate for candidate in candidates if candidate]

    def with_header(
        self, candidate: TableStructure, line: int, wanted: Sequence[str] = ()
    ) -> TableStructure | None:
        """The candidate with this line as its header, if it has a name for each column."""
        row = split(self.lines[candidate.start], candidate.delimiter)
        joined = join_times(row) if candidate.delimiter == WHITESPACE else row
        for names in header_tokenisations(self.lines[line], candidate.delimiter):
            if not has_names(names, wanted):
                continue
            found = replace(candidate, names=names, header=line)
            if len(names) == candidate.width:
                return found
            if len(names) == len(joined):
                numeric = tuple(index for index, cell in enumerate(joined) if self.is_value(cell))
                return replace(found, width=len(joined), numeric=numeric, joins_times=True)
            # Some programs end each line with the delimiter, and some drop empty cells there.
            lenient = candidate.delimiter not in ALIGNED and is_content(self.lines[line])
            if lenient and (width := filled_width(names)) >= max(2, filled_width(row)):
                uniform = (
                    candidate.uniform and width <= candidate.width and all(row[: filled_width(row)])
                )
                return replace(found, width=width, names=names[:width], uniform=uniform)
        return None

    def may_be_row(self, candidate: TableStructure, line: int) -> bool:
        """Whether a line above the first valid row could be a malformed one."""
        cells = candidate.split(self.lines[line])
        if self.is_value(cells[0]) or RUN_TOGETHER.fullmatch(cells[0]):
            return True
        if self.opens_like_row(candidate, line):
            return True
        values = candidate.values(cells) if len(cells) == candidate.width else []
        return bool(values) and (any(map(self.is_value, values)) or all(map(is_missing, values)))

    def opens_like_row(self, candidate: TableStructure, line: int) -> bool:
        """Whether a line is a row of values that has other gaps or delimiters than the rest."""
        words = re.split(r"[\s;|]+|,(?!\d)|(?<=\d-\d\d),", self.lines[line].strip())
        if len(words) < 2 or not all(self.is_value(word) or is_missing(word) for word in words):
            return False
        first = candidate.split(self.lines[candidate.start])[0]
        return is_date(words[0]) and is_date(first) if candidate.delimiter not in ALIGNED else True

    def is_units(self, candidate: TableStructure, line: int, *, strictly: bool) -> bool:
        """Whether a line gives units. Unless `strictly`, a second line of names will do."""
        cells = next(header_tokenisations(self.lines[line], candidate.delimiter))
        if candidate.delimiter not in ALIGNED or len(cells) == candidate.width:
            cells = candidate.values(cells)
        words = [cell for cell in cells if cell not in ("", "-")]
        if not words or any(map(self.is_value, words)):
            return False
        if strictly:
            return all(map(is_unit, words))
        wordy = not any(is_missing(word) or STANDALONE_NUMBER.search(word) for word in words)
        return any(map(is_unit, words)) or (wordy and len(words) > 1)

    def _candidate(self, texts: list[str], start: int, delimiter: str) -> TableStructure | None:
        rows = (split(text, delimiter) for text in texts)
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
            words = sum(not is_missing(cell) for cell in others)
            if len(full) - others.count("") >= max(2 * words, 1):
                numeric.append(index)
        uniform = widths.count(width) >= _UNIFORM_FRACTION * len(widths)
        candidate = TableStructure(delimiter, width, tuple(numeric), start, uniform)
        for line in islice(self.below(start), MAX_PREAMBLE_LINES):
            cells = split(self.lines[line], delimiter)
            if candidate.is_row(
                ["nan" if cell and self.is_value(cell) else cell for cell in cells]
            ):
                return replace(candidate, start=line)
        return None


def has_names(names: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether all wanted names are there, though their units may be on the line below."""
    return all(matches(name, names) or matches(without_unit(name), names) for name in wanted)
