"""Split lines into cells, and infer the delimiter."""

import csv
import re
from collections.abc import Iterator, Sequence

import numpy as np

from calibrant.tables.cells import COMMENT, is_value
from calibrant.tables.dates import is_date, is_time
from calibrant.tables.table import CELL_BREAK

WHITESPACE = " "
SPACE_RUNS = "  "
"""Two or more spaces, so that a cell may hold one."""
TAB_RUNS = "\t\t"
"""Tabs typed until the columns line up."""
ALIGNED = (WHITESPACE, SPACE_RUNS, TAB_RUNS)
"""The delimiters that cannot show an empty cell."""

_WORD = re.compile(r'"([^"]*)"(?!\S)|([^ \t\f\v]+)')
_RUNS = {SPACE_RUNS: re.compile(r"\s{2,}|\t"), TAB_RUNS: re.compile(r"\t\s*")}
NAME_WITH_UNIT = re.compile(r"\S++(?:\s++(?:\([^()]*+\)|\[[^\[\]]*+\]))?")
_NAME_WITH_SPACED_UNIT = re.compile(r"[^\s(\[]++\s*+(?:\([^()]*+\)|\[[^\[\]]*+\])|\S+")
_QUOTED = re.compile(r'"[^"]*"')
_DELIMITING_COMMA = re.compile(r"(?<!\d),|,(?!\d)")


def split(line: str, delimiter: str) -> list[str]:
    """The trimmed, unquoted cells of a line."""
    if delimiter == WHITESPACE:
        return [quoted or bare for quoted, bare in _WORD.findall(line.strip())]
    if delimiter in _RUNS:
        return [cell.strip(' "') for cell in _RUNS[delimiter].split(line.strip())]
    if '"' in line and delimiter != CELL_BREAK:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = line.split(delimiter)
        return [cell.strip() for cell in cells]
    return [cell.strip() for cell in line.split(delimiter)]


def column_spans(rows: Sequence[str]) -> list[tuple[int, int]]:
    """The start and stop of each run of positions that is not blank in every row."""
    used = np.zeros(max(map(len, rows)) + 2, dtype=bool)
    for row in rows:
        used[1 : len(row) + 1] |= np.frombuffer(row.encode("ascii", "replace"), np.uint8) != 32
    return [(start, stop) for start, stop in np.flatnonzero(np.diff(used)).reshape(-1, 2).tolist()]


def filled_width(cells: Sequence[str]) -> int:
    """How many cells there are, not counting empty ones at the end."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def join_times(cells: list[str]) -> list[str]:
    """Rejoin each date and time that whitespace splitting separated."""
    joined: list[str] = []
    for cell in cells:
        if joined and (is_time(cell) or cell in ("AM", "PM")) and is_date(f"{joined[-1]} {cell}"):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def header_tokenisations(line: str, delimiter: str) -> Iterator[list[str]]:
    """The ways to split a line into column names, the most literal first."""
    comment = COMMENT.match(line)
    if comment and '"' not in comment[0]:
        line = line[comment.end() :]
    if delimiter not in ALIGNED:
        yield split(line, delimiter)
    elif delimiter == WHITESPACE:
        if '"' not in line:
            yield _NAME_WITH_SPACED_UNIT.findall(line)
            yield NAME_WITH_UNIT.findall(line)
        for candidate in (WHITESPACE, SPACE_RUNS, TAB_RUNS):
            yield split(line, candidate)
    else:
        yield split(line, delimiter)
    if comment:
        # A comment is written for people, and need not use the delimiter of the data.
        for candidate in (",", ";", "\t", WHITESPACE):
            yield split(line, candidate)


def likely_delimiters(lines: Sequence[str]) -> list[str]:
    """The delimiters worth trying on these lines, the likeliest first."""
    bare = [_QUOTED.sub("x", line) if '"' in line else line for line in lines]
    bare = [line for line in bare if any(map(str.isdigit, line))] or bare

    def is_common(mark: str) -> bool:
        return 2 * sum(mark in line.strip(" ") for line in bare) >= max(len(bare), 1)

    found = [mark for mark in ("\t", ";", "|", ",") if is_common(mark)]
    # Any of the rarer marks outranks the comma, unless it only pads or sits in a note.
    if len(found) > 1:
        found.sort(key=lambda mark: -_value_fraction(lines, mark))
        if found[0] == "," and not any(map(_DELIMITING_COMMA.search, bare)):
            found.append(found.pop(0))
    if "\t" in found:
        return [*found, TAB_RUNS, WHITESPACE]
    if found == [","] and not any(map(_DELIMITING_COMMA.search, bare)):
        # Every comma stands between digits, so they may all be decimal commas.
        if _value_fraction(lines, WHITESPACE) > _value_fraction(lines, ","):
            return [WHITESPACE, ",", SPACE_RUNS]
        return [",", WHITESPACE, SPACE_RUNS]
    if found == [","]:
        # In a very short file the commas may all be a title's, as in "Flow, gauge 7".
        with_commas = list(filter(_DELIMITING_COMMA.search, bare))
        if len(with_commas) < len(bare) and not _value_fraction(with_commas, ","):
            return [",", WHITESPACE]
    return found or [WHITESPACE, SPACE_RUNS]


def _value_fraction(lines: Sequence[str], delimiter: str) -> float:
    """The fraction of characters that land in values, over the last lines that have any."""
    inside = total = 0
    for line in lines[-10:]:
        cells = split(line, delimiter)
        if length := sum(len(cell) for cell in cells if is_value(cell)):
            inside += length
            total += sum(map(len, cells))
    return inside / total if total else 0.0
