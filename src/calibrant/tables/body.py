"""Gather the rows under an outline into a table, leaving out only what is surely not data."""

import re
from itertools import repeat

from calibrant.tables import cells as clues
from calibrant.tables.delimiters import ALIGNED, BLANKS, between_gutters, filled
from calibrant.tables.structure import TableStructure
from calibrant.tables.table import CELL_BREAK, DamageError, Table, quote

_SUMMARY = re.compile(
    r"(?:grand )?(?:totals?|sum|summe|gesamt|mean|average|avg|median|min(?:imum)?|max(?:imum)?):?",
    re.IGNORECASE,
)
_SIGN_OFF = re.compile(
    r"\b(?:end|done|finished|completed?|normal|stop|elapsed|cpu|success\w*)\b", re.IGNORECASE
)
_LONGEST_FOOTER = 200


def read_body(lines: list[str], outline: TableStructure, *, output: bool) -> Table:
    """The table that `outline` describes."""
    # Listings repeat their header on each page.
    top = outline.start if outline.header is None else outline.header
    heading = {line.strip() for line in lines[top : outline.start]}
    kept = [
        index
        for index, line in enumerate(map(str.strip, lines[outline.start :]), outline.start)
        if line not in heading and (line[:1].isalnum() or _is_row(lines[index], outline, output))
    ]
    del kept[len(kept) - _footer_length(lines, kept, outline, output) :]
    if not kept:
        raise DamageError("the table has no rows.")
    rows = [lines[index] for index in kept]
    numbers = [index + 1 for index in kept]
    joint = None if outline.separator == BLANKS else outline.separator
    if not _splits_plainly(rows, outline):
        rows, joint = squared(rows, numbers, outline, output), CELL_BREAK
    return Table(outline.names, outline.width, rows, numbers, joint, outline.separator)


def _is_row(line: str, outline: TableStructure, output: bool) -> bool:
    if output and clues.EMPTY.fullmatch(line):
        return bool(line.strip()) and outline.separator != CELL_BREAK
    # Alone in its row, a short dash is a mark for a gap and not a ruled line.
    return clues.is_content(line) or (outline.width == 1 and line.strip() == "---")


def _footer_length(lines: list[str], kept: list[int], outline: TableStructure, output: bool) -> int:
    """How many of the last lines are totals or notes."""
    tail = 0
    for index in reversed(kept[1:][-_LONGEST_FOOTER:]):
        cells = outline.split(lines[index])
        label = next(filter(None, cells), "")
        # Among named rows, "mean" or "max" may well be one more name.
        labelled = cells[0] == label and 0 not in outline.numeric
        is_total = _SUMMARY.fullmatch(label) and not labelled
        if not is_total and (outline.is_row(cells) or not _is_note(cells, outline)):
            break
        tail += 1
    if not tail:
        return 0
    first = kept[-tail]
    set_off = first - kept[-tail - 1] > 1
    opening = next(filter(None, outline.split(lines[first])), "")
    if output:
        for index in kept[-tail:]:
            if clues.FAILURE.search(lines[index]):
                raise DamageError(f"line {index + 1}: the table ends with {quote(lines[index])}.")
    if set_off or _SUMMARY.fullmatch(opening) or _SIGN_OFF.search(lines[first]):
        return tail
    return 0 if output or outline.width == 1 or 0 not in outline.numeric else tail


def _is_note(cells: list[str], outline: TableStructure) -> bool:
    if not re.match(r"[\W_]*[^\W\d_]", cells[0]) or clues.is_value(cells[0]):
        return False
    if clues.is_gap(cells[0]):
        return False
    full = filled(cells) == outline.width
    return not (full and any(map(clues.is_value, outline.values(cells)))) and (
        not full or 0 in outline.numeric or outline.separator in ALIGNED
    )


def _splits_plainly(rows: list[str], outline: TableStructure) -> bool:
    if outline.joins_times or any('"' in row for row in rows):
        return False
    if outline.separator == BLANKS:
        plain = all(map(str.isascii, rows))
        return plain and set(map(len, map(str.split, rows))) == {outline.width}
    if outline.separator in ALIGNED:
        return False
    return set(map(str.count, rows, repeat(outline.separator))) == {outline.width - 1}


def squared(
    rows: list[str], numbers: list[int], outline: TableStructure, output: bool
) -> list[str]:
    """Each row with exactly the table's width."""
    width = outline.width
    may_pad = outline.separator == CELL_BREAK or not (output or outline.separator in ALIGNED)
    joined = []
    for row, number in zip(rows, numbers, strict=True):
        cells = outline.split(row)
        if filled(cells) > width or (len(cells) < width and not may_pad):
            if outline.separator in ALIGNED and not output and (cut := _by_position(rows, width)):
                return cut
            raise ragged(row, number, len(cells), outline, output, last=number == numbers[-1])
        if output and row.count('"') % 2 and number == numbers[-1]:
            raise DamageError(f"line {number}: the file ends inside quotes, so it was cut short.")
        joined.append(CELL_BREAK.join(cells[:width]) + CELL_BREAK * (width - len(cells)))
    return joined


def _by_position(rows: list[str], width: int) -> list[str] | None:
    """Cut at the places that are blank in every row, if those give just `width` columns."""
    length = max(map(len, rows))
    if length * len(rows) > 4 * sum(map(len, rows)) or any("\t" in row for row in rows):
        return None
    spans = between_gutters(rows)
    if len(spans) != width:
        return None
    # Rows parted by single blanks can line up by chance.
    if not any("  " in row.strip() for row in rows):
        return None
    return [CELL_BREAK.join(row[start:stop] for start, stop in spans) for row in rows]


def ragged(
    row: str, number: int, count: int, outline: TableStructure, output: bool, *, last: bool
) -> DamageError:
    """The error for a row of `count` cells, on line `number`."""
    if output:
        advice = " The file was cut short." if last and count < outline.width else ""
    elif count < outline.width:
        advice = " Write NA for each gap, or put # before a line that is not data."
    else:
        advice = " Put quotes round a cell that holds the separator, or set `separator`."
    cells = "1 cell" if count == 1 else f"{count} cells"
    return DamageError(
        f"line {number}: {quote(row)} has {cells}, but the table has {outline.width}.{advice}"
    )
