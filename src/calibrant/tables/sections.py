"""Pick, from a report or a log, the lines of the tables to read: `heading`, `end` and `ignore`."""

import re
from bisect import bisect_left
from dataclasses import replace

from calibrant.errors import ShortOutputError, StudyError
from calibrant.tables.cells import FAILURE, RULE, is_content, is_value, looks_like_row
from calibrant.tables.layout import TableLayout
from calibrant.tables.names import squeeze, without_unit
from calibrant.tables.sniffer import has_names
from calibrant.tables.table import CELL_BREAK, MalformedTableError, Table, quote
from calibrant.tables.vectors import first_vector

_MAX_HEADER_LINES = 20
_SENTENCE_WORDS = 4  # heuristic: a line with fewer may be a row with a long name
_IGNORED = "#"  # an empty comment; an empty line could end a table
_STARS = re.compile(r"\s*\*{3,}(?=\s|$)")
_DOT_LEADER = re.compile(r"(?<=[^\s.]) ?\.{3,}(?=\s)")


class TableSections:
    """`lines` has the tables under `heading` as if they were the pages of one, and no more.

    The other lines are left empty, so that every line keeps its number.
    """

    def __init__(self, lines: list[str], layout: TableLayout, output: bool) -> None:
        self._headings: dict[int, re.Match[str]] = {}
        if layout.heading is not None:
            search = re.compile(layout.heading).search
            found = ((index, search(lines[index])) for index in range(layout.skip, len(lines)))
            self._headings = {index: match for index, match in found if match}
            if not self._headings:
                # An output may have stopped before it came to its tables.
                raise (ShortOutputError if output else StudyError)(
                    f"no line matches the heading '{layout.heading}'."
                )
        self.is_starred = any(_is_boxed(lines, index) for index in self._headings)
        given, self.lines = lines, lines
        if layout.ignore is not None:
            ignored = re.compile(layout.ignore).search
            self.lines = lines = [_IGNORED if ignored(line) else line for line in lines]
        if self._headings:
            self.lines = [""] * len(lines)
            for start, limit in zip(self._headings, [*self._headings, len(lines)][1:], strict=True):
                first = start + 1 + (_is_boxed(lines, start) or _is_underlined(lines, start))
                if layout.end is None:
                    stop = _end_of_table(lines, start, first, limit)
                else:
                    stop = _declared_end(given, first, limit, layout.end, output)
                self.lines[first:stop] = lines[first:stop]
                if _is_boxed(lines, start) and _STARS.sub("", lines[start - 1]).strip():
                    self._take_header_beside_title(lines, start, stop)
        elif layout.end is not None:
            first = _header_line(lines, layout)
            self.lines = lines[: _declared_end(given, first, len(lines), layout.end, output)]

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

    def _take_header_beside_title(self, lines: list[str], title: int, stop: int) -> None:
        """In SWMM's continuity tables the names stand beside the stars, and dots follow a label."""
        stars = _STARS.match(lines[title - 1])
        assert stars
        for index in (title - 1, title):
            self.lines[index] = " " * stars.end() + lines[index][stars.end() :]
        for index in range(title + 2, stop):
            self.lines[index] = _DOT_LEADER.sub(lambda dots: " " * len(dots[0]), lines[index])


def tables_in_log(lines: list[str], layout: TableLayout) -> list[str] | None:
    """The rows of numbers under each line that has the wanted names, as in a LAMMPS log.

    None unless a sentence ends each such table, and no row of numbers would be left out.
    """
    wanted = layout.required_names
    if not wanted or layout.heading or layout.end:
        return None
    word = squeeze(without_unit(wanted[0]))
    kept, state = [""] * len(lines), "before"
    for index in range(layout.skip, len(lines)):
        line = lines[index]
        words = line.split()
        if not is_content(line):
            continue
        if len(words) > 1 and all(map(is_value, words)):
            if state == "after":
                return None
            if state != "before":
                kept[index], state = line, "rows"
        elif state == "header":
            return None
        elif word in squeeze(line) and has_names(words, wanted) and _precedes_row(lines, index):
            kept[index], state = line, "header"
        elif state == "rows":
            if FAILURE.search(line) or not _is_sentence(line):
                return None
            state = "after"
    return kept if state == "after" else None


def _precedes_row(lines: list[str], index: int) -> bool:
    below = next((lines[i] for i in range(index + 1, len(lines)) if is_content(lines[i])), "")
    return len(below.split()) == len(lines[index].split()) and all(map(is_value, below.split()))


def _is_boxed(lines: list[str], title: int) -> bool:
    """Whether a title has stars above and below, which are then no overflowed numbers."""
    return 0 < title < len(lines) - 1 and all(_STARS.match(lines[title + i]) for i in (-1, 1))


def _is_underlined(lines: list[str], title: int) -> bool:
    """Whether stars stand between a title and a header; above a row, they may be an overflow."""
    below = [line for line in lines[title + 1 : title + _MAX_HEADER_LINES] if is_content(line)]
    is_starred = len(below) > 1 and _STARS.fullmatch(lines[title + 1].rstrip())
    return bool(is_starred) and not _is_row(below[1])


def _is_row(line: str) -> bool:
    return looks_like_row(re.sub(r"[,;|()]" if first_vector([line]) else r"[,;|]", " ", line))


def _is_sentence(line: str) -> bool:
    words = line.split()
    plain = sum(word.strip(".,:;!").isalpha() for word in words)
    return plain >= _SENTENCE_WORDS and words[0][0].isalpha() and not _is_row(line)


def _header_line(lines: list[str], layout: TableLayout) -> int:
    """The first line that may hold the wanted names; or else the first after `skip`."""
    words = [squeeze(without_unit(name)) for name in layout.required_names]
    for index in range(layout.skip, len(lines) - 1) if words else ():
        squeezed = squeeze(lines[index])
        if all(word in squeezed for word in words):
            return index
    return layout.skip


def _declared_end(lines: list[str], first: int, limit: int, end: str, output: bool) -> int:
    """The first line that matches `end` below a row, since a ruled line may also stand above."""
    search, has_rows = re.compile(end).search, False
    for index in range(first, min(limit + 1, len(lines))):
        if has_rows and search(lines[index]):
            return index
        cells = re.split(r"[\s,;|()]+", lines[index])
        is_named_row = len(cells) > 1 and is_value(cells[-1]) and not _is_sentence(lines[index])
        has_rows = has_rows or (
            is_content(lines[index]) and (is_named_row or _is_row(lines[index]))
        )
    # An output may have stopped inside its table.
    raise (ShortOutputError if output else StudyError)(
        f"no line matches the end '{end}' below the rows that follow line {first + 1}."
    )


def _end_of_table(lines: list[str], heading: int, first: int, limit: int) -> int:
    """A table ends at an empty line, a ruled line or a sentence that no further row follows."""
    last, set_off = None, False
    for index in range(first, limit):
        line = lines[index]
        if not is_content(line):
            set_off = set_off or not line.strip() or bool(RULE.fullmatch(line))
        elif _STARS.match(line) and _is_boxed(lines, index + 1) and not _is_row(lines[index + 1]):
            break  # the next title
        elif _is_row(line) or (last and not set_off and not _ends_rows(lines, last, index, limit)):
            last, set_off = index, False
        elif last or index - heading > _MAX_HEADER_LINES:
            break
    if last is None:
        raise MalformedTableError(
            f"line {heading + 1}: no table stands under {quote(lines[heading])}."
        )
    return last + 1


def _ends_rows(lines: list[str], last: int, index: int, limit: int) -> bool:
    """Whether a line is a sentence after the last row, and neither an error nor an interruption."""
    line, row = lines[index], lines[last].split()
    if not (_is_sentence(line) and _is_row(lines[last])) or FAILURE.search(line):
        return False
    if not is_value(row[0]) and any(map(is_value, line.split())):
        return False  # among named rows, it may be one with a long name
    for below in map(str.split, lines[index + 1 : min(limit, index + _MAX_HEADER_LINES)]):
        if len(below) == len(row) and list(map(is_value, below)) == list(map(is_value, row)):
            return False
        if len(below) == len(row) and not any(map(is_value, below)):
            break  # another table's header
    return True
