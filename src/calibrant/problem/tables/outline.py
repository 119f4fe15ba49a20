"""Work out where a table's header and first row are, among titles, comments and units."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from calibrant.problem.errors import StudyError
from calibrant.problem.tables import cells as clues
from calibrant.problem.tables.layout import Layout
from calibrant.problem.tables.names import matches, squeeze
from calibrant.problem.tables.numbers import is_number
from calibrant.problem.tables.splitting import (
    ALIGNED,
    BLANKS,
    filled,
    header_readings,
    join_times,
    likely_separators,
    split,
)
from calibrant.problem.tables.table import DamageError, quote

_SAMPLE_ROWS = 40
_LONGEST_PREAMBLE = 5000
_MOST_HEADERS_TRIED = 30


@dataclass(frozen=True, slots=True)
class Outline:
    """The form of a table. Lines are counted from 0."""

    separator: str
    width: int
    numeric: tuple[int, ...]
    """The columns that mostly hold values."""
    start: int
    """The first line of data."""
    even: bool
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
            and any(map(clues.is_value, values))
            and all(clues.is_value(cell) or clues.is_gap(cell) for cell in values)
        )


def is_content(line: str) -> bool:
    """Whether a line is more than a comment, a ruled line or empty cells."""
    return not (
        clues.EMPTY.fullmatch(line) or clues.COMMENT.match(line) or clues.RULE.fullmatch(line)
    )


def find_outline(lines: list[str], layout: Layout, separator: str | None, output: bool) -> Outline:
    """Find the table: by the names asked for if a line has them, or else by where values begin."""
    finder = _Finder(lines, layout, separator, output)
    if layout.header is None:
        return finder.by_names() or finder.by_values()
    return finder.as_declared()


@dataclass(slots=True)
class _Finder:
    lines: list[str]
    layout: Layout
    separator: str | None
    output: bool

    def as_declared(self) -> Outline:
        content = list(islice(self._content(self.layout.skip), 1))
        if not content:
            raise self._no_rows()
        if not self.layout.header:
            return replace(self._best(self._shapes(content[0])), start=content[0])
        first = next(i for i in range(self.layout.skip, content[0] + 1) if self.lines[i].strip())
        for header in dict.fromkeys((content[0], first)):
            if header == content[0] and first < header and self._holds_only_values(header):
                continue
            for shape in self._shapes(header + 1):
                if found := self._with_header(shape, header):
                    return self._past_units(found)
        raise self._misfit(content[0], self._best(self._shapes(content[0] + 1)))

    def by_names(self) -> Outline | None:
        asked = (self.layout.column, *self.layout.key_columns, *self.layout.where)
        wanted = [name for name in asked if isinstance(name, str) and not is_number(name)]
        best: Outline | None = None
        misfit: DamageError | None = None
        for header in islice(self._lines_with(wanted), _MOST_HEADERS_TRIED):
            # A title may hold the names too, so the last such line above the data wins.
            if best and (header >= best.start or not is_content(self.lines[header])):
                if header >= best.start or is_content(self.lines[best.header or 0]):
                    continue
            shapes = self._shapes(header + 1)
            headed = (self._with_header(shape, header, wanted) for shape in shapes)
            if fitting := [outline for outline in headed if outline]:
                best = next((outline for outline in fitting if outline.even), fitting[0])
            elif shapes and is_content(self.lines[header]):
                readings = header_readings(self.lines[header], shapes[0].separator)
                if any(all(matches(name, names) for name in wanted) for names in readings):
                    misfit = self._misfit(header, shapes[0])
        if best and not (misfit and not is_content(self.lines[best.header or 0])):
            return self._past_units(best)
        if misfit:
            raise misfit
        return None

    def by_values(self) -> Outline:
        # A long preamble can fill the first sample, so the end of the table is looked at too.
        shapes = [self._with_any_header(shape) for shape in self._shapes(self.layout.skip, True)]
        outline = self._best(shapes)
        if outline.header is not None and is_content(self.lines[outline.header]):
            return self._past_units(outline)
        self._refuse_doubtful_start(outline)
        self._refuse_doubtful_commas(outline)
        return outline

    def _content(self, start: int) -> Iterator[int]:
        return (i for i in range(start, len(self.lines)) if is_content(self.lines[i]))

    def _above(self, line: int) -> Iterator[int]:
        return (i for i in range(line - 1, self.layout.skip - 1, -1) if is_content(self.lines[i]))

    def _holds_only_values(self, line: int) -> bool:
        text = self.lines[line]
        return all(map(clues.is_value, split(text, self.separator or likely_separators([text])[0])))

    def _lines_with(self, wanted: list[str]) -> Iterator[int]:
        words = [squeeze(name) for name in wanted]
        stop = min(len(self.lines), self.layout.skip + _LONGEST_PREAMBLE) if words else 0
        for index in range(self.layout.skip, stop):
            line = self.lines[index]
            if line.lower() != line.upper() or not line.isascii() or not words[0].isalpha():
                squeezed = squeeze(line)
                if all(word in squeezed for word in words):
                    yield index

    def _shapes(self, start: int, to_the_end: bool = False) -> list[Outline]:
        """The table that each likely separator would make of the lines from `start` on."""
        sample = list(islice(self._content(start), _SAMPLE_ROWS))
        if to_the_end and len(sample) == _SAMPLE_ROWS:
            last = islice(self._above(len(self.lines)), 2 * _SAMPLE_ROWS)
            sample = sorted({*sample, *last})
        texts = [self.lines[index] for index in sample]
        separators = [self.separator] if self.separator else likely_separators(texts)
        shapes = (self._shape(texts, start, separator) for separator in separators)
        return [shape for shape in shapes if shape]

    def _shape(self, texts: list[str], start: int, separator: str) -> Outline | None:
        rows = [split(text, separator) for text in texts]
        marked = [(cells, [self._is_value(cell) for cell in cells]) for cells in rows]
        marked = [(cells, marks) for cells, marks in marked if any(marks)]
        if not marked:
            return None
        # Rows weigh by their values, so that a few lines of data outvote a wordy preamble.
        votes: Counter[int] = Counter()
        for cells, marks in marked:
            votes[len(cells)] += sum(marks) ** 2 / len(cells)
        width = max(votes, key=lambda count: (votes[count], count))
        full = [(cells, marks) for cells, marks in marked if len(cells) == width]
        numeric = []
        for index in range(width):
            values = sum(marks[index] for _, marks in full)
            words = sum(
                not marks[index] and not clues.is_gap(cells[index]) for cells, marks in full
            )
            if values and values >= words:
                numeric.append(index)
        shape = Outline(separator, width, tuple(numeric), start, even=False)
        for line in islice(self._content(start), _LONGEST_PREAMBLE):
            cells = [self._as_read(cell) for cell in split(self.lines[line], separator)]
            if shape.is_row(cells):
                widths = [len(cells) for cells, _ in marked]
                below = widths[widths.index(width) :]
                return replace(shape, start=line, even=below.count(width) >= 0.9 * len(below))
        return None

    def _is_value(self, cell: str) -> bool:
        return clues.is_value(self._as_read(cell))

    def _as_read(self, cell: str) -> str:
        return "nan" if cell in self.layout.gap_marks else cell

    def _best(self, shapes: list[Outline]) -> Outline:
        if not shapes:
            raise self._no_rows()
        asked = (self.layout.column, *self.layout.key_columns)
        needed = max([len(asked), *(number for number in asked if isinstance(number, int))])

        def merit(shape: Outline) -> tuple[bool, ...]:
            cells = shape.split(self.lines[shape.start])
            lumped = any(
                not clues.is_value(cell) and " " in cell and all(map(is_number, cell.split()))
                for cell in cells
            )
            # Nearly any title splits at blanks into as many words as some table has columns.
            titled = shape.separator == BLANKS and "," in self.lines[shape.header or 0].strip("#")
            headed = shape.header is not None and not (titled and len(shapes) > 1)
            return shape.width >= needed, not lumped, shape.even, headed

        return max(shapes, key=merit)

    def _with_header(
        self, shape: Outline, header: int, wanted: Sequence[str] = ()
    ) -> Outline | None:
        """The shape with this line as its header, if the names are as many as the columns."""
        row = split(self.lines[shape.start], shape.separator)
        joined = len(join_times(row)) if shape.separator == BLANKS else shape.width
        for names in header_readings(self.lines[header], shape.separator):
            if not all(matches(name, names) for name in wanted):
                continue
            found = replace(shape, names=names, header=header)
            if len(names) == shape.width:
                return found
            if len(names) == joined < shape.width:
                numeric = tuple(i for i, cell in enumerate(join_times(row)) if self._is_value(cell))
                return replace(found, width=joined, numeric=numeric, joins_times=True)
            if not is_content(self.lines[header]):
                continue
            if shape.separator not in ALIGNED and len(names) > 1:
                # Some programs end each line with the separator, and some drop empty cells there.
                if filled(row) <= len(names):
                    even = shape.even and filled(names) <= shape.width and all(row[: filled(row)])
                    return replace(
                        found, width=filled(names), even=even, names=names[: filled(names)]
                    )
        return None

    def _with_any_header(self, shape: Outline) -> Outline:
        block: list[Outline] = []
        for line in islice(self._above(shape.start), _SAMPLE_ROWS):
            found = self._with_header(shape, line)
            values = found.values(found.names) if found else []
            wordy = any(not clues.is_gap(cell) for cell in values)
            if found and wordy and not any(map(self._is_value, values)):
                block.append(found)
            elif block or not self._may_be_row(shape, line):
                if block or not self._is_units(shape, line):
                    break
        if block:
            named = [found for found in block if not self._is_units(shape, found.header or 0, True)]
            whole = [found for found in named if all(found.values(found.names))] or named
            # In an output, a line of text under a header is damage until proven otherwise.
            careful = shape.separator not in ALIGNED and (self.output or shape.width == 1)
            sound = [
                found
                for found in whole
                if not clues.LOOSE_NUMBER.search(" ".join(found.names))
                and not (self.output and clues.FAILURE.search(" ".join(found.names[:1])))
            ]
            return (sound or whole or block)[-1 if careful or not whole else 0]
        for line in range(shape.start - 1, max(self.layout.skip, shape.start - 4) - 1, -1):
            found = (
                self._with_header(shape, line) if clues.COMMENT.match(self.lines[line]) else None
            )
            if found and any(found.names) and not any(map(self._is_value, found.names)):
                return found
        return shape

    def _may_be_row(self, shape: Outline, line: int) -> bool:
        cells = shape.split(self.lines[line])
        if self._is_value(cells[0]) or (
            shape.separator in ALIGNED
            and cells[0].startswith("**")
            and any(map(str.isdigit, cells[0]))
        ):
            return True
        values = shape.values(cells) if len(cells) == shape.width else []
        return bool(values) and (any(map(self._is_value, values)) or all(map(clues.is_gap, values)))

    def _is_units(self, shape: Outline, line: int, strictly: bool = False) -> bool:
        text = self.lines[line]
        cells = next(header_readings(text, shape.separator))
        if shape.separator in ALIGNED:
            cells = shape.split(text) if all(map(clues.is_unit, shape.split(text))) else cells
        else:
            cells = shape.values(cells)
        # A pure number's unit is written "-" or "1".
        words = [cell for cell in cells if cell not in ("", "-")]
        if not words or any(map(self._is_value, words)):
            return False
        if self.output or strictly:
            return all(map(clues.is_unit, words))
        if any(map(clues.is_unit, words)):
            return True
        # A second line of names, as in another language.
        plain = not any(clues.is_gap(word) or clues.LOOSE_NUMBER.search(word) for word in words)
        return plain and len(words) > 1

    def _past_units(self, outline: Outline) -> Outline:
        """Start at the first line under the header that is not units, so that none is lost."""
        below = self._content((outline.header or 0) + 1)
        start = next(i for i in below if i >= outline.start or not self._is_units(outline, i))
        return replace(outline, start=start)

    def _refuse_doubtful_start(self, outline: Outline) -> None:
        line = next(self._above(outline.start), None)
        if line is None:
            return
        text = self.lines[line]
        if self._may_be_row(outline, line) or (self.output and clues.FAILURE.search(text)):
            raise DamageError(
                f"line {line + 1}: {quote(text)} may be a title, a header or a damaged row. "
                f"Set skip = {line + 1} to pass over it, header = true if it names the columns, "
                "or header = false if it is data."
            )

    def _refuse_doubtful_commas(self, outline: Outline) -> None:
        if self.output or self.separator or self.layout.decimal == "." or self.layout.key:
            return
        if (outline.separator, outline.width, self.layout.column) != (",", 2, 1):
            return
        rows = islice(self._content(outline.start), _SAMPLE_ROWS)
        if all(is_number(self.lines[line]) for line in rows):
            raise StudyError(
                f"line {outline.start + 1}: {quote(self.lines[outline.start])} may be two columns "
                'or one number. Set separator = "," for two, or decimal = "," for one.'
            )

    def _misfit(self, header: int, shape: Outline) -> DamageError:
        return DamageError(
            f"line {header + 1}: the header {quote(self.lines[header])} does not match the "
            f"{shape.width} cells of line {shape.start + 1}. If the file is whole, set `separator`, "
            f"or give columns by number with skip = {shape.start} and header = false."
        )

    def _no_rows(self) -> DamageError:
        first = next(self._content(self.layout.skip), None)
        if first is None:
            after = f" after skip = {self.layout.skip}" if self.layout.skip else ""
            return DamageError(f"the file has no rows{after}.")
        remedy = "" if self.output else " Check the file, or set `separator`."
        return DamageError(
            f"no row of numbers was found; line {first + 1} is {quote(self.lines[first])}.{remedy}"
        )
