"""Split a report's table whose names are stacked over several lines, as SWMM's are.

The rows show where the columns are, and each phrase of the header names those below it. The result
is lines with one header and `CELL_BREAK` between the cells, as from `fixed_width`.
"""

import re
from collections import Counter
from collections.abc import Sequence

from calibrant.tables.cells import RULE, is_content, is_value
from calibrant.tables.delimiters import column_spans
from calibrant.tables.fixed_width import Span, overlap
from calibrant.tables.table import CELL_BREAK

_MAX_HEADER_LINES = 5  # heuristic
_PHRASE = re.compile(r"\S+(?: \S+)*")
_TOTAL = re.compile(r"\s*(?:system|totals?|sum)\s", re.IGNORECASE)
_GROUP_TITLE = re.compile(r"-{3,}.*?-{3,}")  # "--- Hours Full ---", over several columns


def split_ruled(lines: list[str]) -> list[str] | None:
    """The table in these lines, if it has a header and its rows line up."""
    content = [index for index, line in enumerate(lines) if is_content(line)]
    rows = [index for index in content if _has_numbers(lines[index])]
    if not rows or any(mark in lines[rows[0]] for mark in "\t,;|"):
        return None
    top = _header_lines(lines, rows[0])
    repeated = {lines[index] for index in content if index < rows[0]}  # over each further table
    rows = [index for index in content if index >= rows[0] and lines[index] not in repeated]
    if rows[1:] and RULE.fullmatch(lines[rows[-1] - 1]) and _TOTAL.match(lines[rows[-1]]):
        rows.pop()
    headers = [_GROUP_TITLE.sub(lambda match: " " * len(match[0]), lines[i]) for i in top]
    # A long name pushes its row to the right, so the commonest length decides.
    [(length, _)] = Counter(len(lines[index].rstrip()) for index in rows).most_common(1)
    usual = [lines[index] for index in rows if len(lines[index].rstrip()) == length]
    spans = _columns(usual, headers)
    if not top or len(spans) < 2:
        return None
    pattern = [is_value(usual[0][start:stop].strip()) for start, stop in spans]
    cut = [""] * len(lines)
    cut[top[-1]] = CELL_BREAK.join(_names(headers, spans))
    for index in rows:
        cut[index] = CELL_BREAK.join(_cells(lines[index], spans, pattern))
    return cut


def _has_numbers(line: str) -> bool:
    """A number that stands apart, unlike that of the unit "1000 ft3"."""
    phrases = _PHRASE.findall(line)
    return len(phrases) > 1 and any(all(map(is_value, each.split())) for each in phrases[1:])


def _header_lines(lines: list[str], first_row: int) -> list[int]:
    top: list[int] = []
    for index in reversed(range(first_row)):
        if lines[index].strip() and not RULE.fullmatch(lines[index]):
            top.insert(0, index)
        elif top:
            break
    return top if len(top) <= _MAX_HEADER_LINES else []


def _columns(rows: list[str], headers: list[str]) -> list[Span]:
    """The spans of the rows and of names with nothing below. A label may have several words."""
    named = [match.span() for line in headers for match in _PHRASE.finditer(line)]
    spans: list[Span] = []
    for span in column_spans(rows):
        is_named = any(overlap(span, each) > 0 for each in named)
        if spans and not is_named and not any(is_value(r[slice(*span)].strip()) for r in rows):
            spans[-1] = spans[-1][0], span[1]
        else:
            spans.append(span)
    last = [match.span() for line in headers[-1:] for match in _PHRASE.finditer(line)]
    empty = [each for each in last if all(overlap(each, span) <= 0 for span in spans)]
    return sorted([*spans, *empty[: max(0, len(last) - len(spans))]])


def _nearest(place: Span, spans: Sequence[Span]) -> int:
    return max(range(len(spans)), key=lambda column: overlap(place, spans[column]))


def _names(headers: list[str], spans: list[Span]) -> list[str]:
    """As "Maximum Depth (Feet)": the lowest line, which is mostly a unit, goes in brackets."""
    stacks: list[list[str]] = [[] for _ in spans]
    for phrase in (match for line in headers for match in _PHRASE.finditer(line)):
        below = [column for column, span in enumerate(spans) if overlap(phrase.span(), span) > 0]
        below = below or [_nearest(phrase.span(), spans)]
        words = phrase[0].split()
        for order, column in enumerate(below):
            stacks[column].append(words[order] if len(words) == len(below) > 1 else phrase[0])
    return [f"{' '.join(s[:-1])} ({s[-1].strip('()[]')})" if s[1:] else "".join(s) for s in stacks]


def _cells(row: str, spans: list[Span], pattern: list[bool]) -> list[str]:
    words = list(re.finditer(r"\S+", row))
    if [is_value(word[0]) for word in words][1:] == pattern[1:]:
        return [word[0] for word in words]
    cells: list[list[str]] = [[] for _ in spans]
    column = end = 0
    for word in words:
        is_same_label = word.start() - end == 1 and column == 0 and not is_value(word[0])
        column, end = 0 if is_same_label else _nearest(word.span(), spans), word.end()
        cells[column].append(word[0])
    # With two blanks, "20  550" cannot pass for twenty thousand.
    return [("  " if at else " ").join(cell) for at, cell in enumerate(cells)]
