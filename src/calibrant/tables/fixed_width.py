"""Split fixed-width lines, for a listing whose fields touch or are left blank.

The result is lines with one header and `CELL_BREAK` between the cells, as from a workbook.
"""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import accumulate, islice, pairwise
from typing import TypeAlias

from calibrant.tables.cells import RULE, is_content, is_missing, is_value, looks_like_row
from calibrant.tables.delimiters import NAME_WITH_UNIT, column_spans
from calibrant.tables.layout import TableLayout
from calibrant.tables.numbers import is_number
from calibrant.tables.sniffer import MAX_PREAMBLE_LINES, has_names
from calibrant.tables.table import CELL_BREAK, MalformedTableError, quote

Span: TypeAlias = tuple[int, int]

# Heuristic limits on the search for a table.
_MAX_HEADER_LINES = 3
_MAX_FIRST_ROWS = 5
_MAX_ROW_LENGTH = 10_000
# Fortran right-aligns numbers, so where one ends, so does its field: before a blank, before
# the next one's minus, after a whole exponent, or at the edge of an overflow's stars.
_FIELD_END = re.compile(
    r"(?<=\S)(?!\S)|(?<=\d)(?=-\d*\.|\*)|(?<=[DE][-+]\d\d)(?=0?\.)|(?<=\*)(?=[-\d.])", re.IGNORECASE
)


def split_at_widths(lines: list[str], layout: TableLayout) -> list[str]:
    """The lines split at the declared `widths`."""
    spans = list(pairwise(accumulate(layout.widths or (), initial=0)))
    rows = [
        index
        for index in range(layout.skip, len(lines))
        if _holds_values([lines[index][start:stop].strip() for start, stop in spans])
    ]
    if not rows:
        return [_split_line(line, spans) for line in lines]
    within = [line[: spans[-1][1]] for line in lines[: layout.skip + MAX_PREAMBLE_LINES]]
    named = [
        (rows[at:], top, names)
        for at in _candidate_first_rows(rows, layout)
        for top in _candidate_headers(lines, rows[at], layout)
        if (names := _column_names(within, top, spans))
    ]
    rows, top, names = next(
        (each for each in named if has_names(each[2], layout.required_names)),
        named[0] if named and named[0][0] == rows else (rows, [], []),
    )
    return _as_delimited(lines, rows, spans, top, names)


def split_aligned(lines: list[str], layout: TableLayout) -> list[str] | None:
    """The lines split at inferred field boundaries; None unless a header confirms them."""
    rows = [index for index in range(layout.skip, len(lines)) if looks_like_row(lines[index])]
    nearest = None
    for at in _candidate_first_rows(rows, layout):
        texts = [lines[row] for row in rows[at:]]
        tops = _candidate_headers(lines, rows[at], layout)
        if not (tops and (spans := _infer_spans(texts, lines[tops[0][0]]))):
            continue
        for top in tops:
            if found := _named_spans(lines, top, spans, texts):
                if has_names(found[1], layout.required_names):
                    return _as_delimited(lines, rows[at:], found[0], top, found[1])
                if at == 0 and len(top) < _MAX_HEADER_LINES:  # so that the error lists its names
                    nearest = found[0], top, found[1]
    return _as_delimited(lines, rows, *nearest) if nearest else None


def _candidate_first_rows(rows: list[int], layout: TableLayout) -> Iterator[int]:
    """Which of the rows could be the first under a header. A title may look like one too."""
    near = rows[: bisect_left(rows, layout.skip + MAX_PREAMBLE_LINES)]
    starts = (at for at, row in enumerate(near) if at == 0 or rows[at - 1] < row - 1)
    return islice(starts, 0 if layout.header is False else _MAX_FIRST_ROWS)


def _holds_values(cells: Sequence[str]) -> bool:
    values = sum(map(is_value, cells))
    return values > 0 and 2 * values >= sum(not is_missing(cell) for cell in cells)


def _split_line(line: str, spans: Sequence[Span]) -> str:
    return CELL_BREAK.join([line[start:stop].strip() for start, stop in spans])


def _as_delimited(
    lines: list[str], rows: list[int], spans: Sequence[Span], top: list[int], names: list[str]
) -> list[str]:
    """The rows and header as delimited lines. Lines below stay whole, for footer detection."""
    repeated = {line.strip() for line in lines[: rows[0]]}  # on each page
    cut = [""] * rows[0] + ["" if line.strip() in repeated else line for line in lines[rows[0] :]]
    for index in sorted(set(range(rows[0], rows[-1])).difference(rows)):
        if is_content(cut[index]):
            raise MalformedTableError(
                f"line {index + 1}: {quote(cut[index])} stands among the rows. If the file holds "
                "several tables, set `heading`."
            )
    for row in rows:
        cut[row] = _split_line(lines[row], spans)
    if top:
        cut[top[0]] = CELL_BREAK.join(names)
    return cut


def _candidate_headers(lines: list[str], first_row: int, layout: TableLayout) -> list[list[int]]:
    """The line of text above the first row; it and the one above it; and so on."""
    top: list[int] = []
    for index in range(first_row - 1, layout.skip - 1, -1):
        line = lines[index]
        is_text = bool(line.strip()) and not RULE.fullmatch(line)
        if len(top) == _MAX_HEADER_LINES or looks_like_row(line) or (top and not is_text):
            break
        if is_text and (is_content(line) or not top):
            top.insert(0, index)
    return [top[-count:] for count in range(1, len(top) + 1)]


def _infer_spans(rows: list[str], header: str) -> list[Span] | None:
    """The fields' spans: between all-blank positions, and within those where numbers touch."""
    if max(map(len, rows)) > _MAX_ROW_LENGTH or any("\t" in row for row in rows):
        return None
    if not any("  " in row.strip() for row in [header, *rows]):  # they can line up by chance
        return None
    spans: list[Span] = []
    for start, stop in column_spans(rows):
        cells = {row[start:stop] for row in rows}
        if all(_is_single_field(cell.strip()) for cell in cells):
            spans.append((start, stop))
            continue
        ends = {end.start() for cell in cells for end in _FIELD_END.finditer(cell)}
        hinted = {word.end() - start for word in re.finditer(r"\S+", header)}
        # Cells that touch in every row are split only by a header that is aligned with the rest.
        tried = [ends, {end for end in hinted if 0 < end <= stop - start}][: 1 + (ends <= hinted)]
        parts = next(filter(None, (_right_aligned_spans(cells, each) for each in tried)), None)
        if parts is None:
            return None
        spans += [(start + left, start + right) for left, right in parts]
    return spans


def _is_single_field(cell: str) -> bool:
    """Whether a cell is one value, a missing value or a name, and not several numbers."""
    if " " in cell and is_number(cell):  # here 20 550 is two numbers
        return False
    return is_value(cell) or is_missing(cell) or not looks_like_row(cell)


def _right_aligned_spans(cells: set[str], ends: set[int]) -> list[Span] | None:
    parts = list(pairwise([0, *sorted(ends)]))
    for left, right in parts:
        fields = {cell[left:right].ljust(right - left) for cell in cells} - {" " * (right - left)}
        if any(part[-1] == " " or " " in part.strip() for part in fields):
            return None
        if not all(is_value(part.strip()) for part in fields):
            return None
    return parts


def _words(line: str) -> Iterator[tuple[str, Span]]:
    bare = re.sub(r"^\s*[#%!]+", lambda mark: " " * len(mark[0]), line)
    return ((word[0], word.span()) for word in NAME_WITH_UNIT.finditer(bare))


def overlap(a: Span, b: Span) -> int:
    """How many positions two spans share; negative for the gap between them."""
    return min(a[1], b[1]) - max(a[0], b[0])


def _named_spans(
    lines: list[str], top: list[int], spans: list[Span], rows: list[str]
) -> tuple[list[Span], list[str]] | None:
    """The columns and their names, if each column of values has a name above it."""
    words = list(_words(lines[top[-1]]))
    if len(words) > len(spans):  # a name with nothing under it heads a column of blanks
        empty = [place for _, place in words if all(overlap(place, each) < 0 for each in spans)]
        edges = {edge for _, place in words for edge in place}
        if not all(edges.intersection(each) for each in spans):  # or two that always touch
            return None
        spans = sorted([*spans, *empty])
    names = _column_names(lines, top, spans)
    for name, (start, stop) in zip(names, spans, strict=False):
        if not name and any(is_value(row[start:stop].strip()) for row in rows):
            return None
    return (spans, names) if names else None


def _column_names(lines: list[str], top: list[int], spans: Sequence[Span]) -> list[str]:
    """Each column's name, from the words above it, with lower lines in brackets as units are."""
    stacks: list[list[str]] = [[] for _ in spans]
    for index in top:
        words, above = list(_words(lines[index])), [""] * len(spans)
        for order, (word, place) in enumerate(words):
            overlaps = [overlap(place, span) for span in spans]
            column = overlaps.index(max(overlaps))
            if len(words) == len(spans) and overlaps[column] <= 0:
                column = order
            # Words with one blank between them are one name. Others belong to different columns.
            if above[column] and place[0] - words[order - 1][1][1] > 1:
                return []
            above[column] = f"{above[column]} {word}".strip()
        for stack, name in zip(stacks, above, strict=True):
            stack += [name] if name else []
    return [
        f"{stack[0]} ({' '.join(each.strip('()[]') for each in stack[1:])})"
        if len(stack) > 1
        else "".join(stack)
        for stack in stacks
    ]
