"""Cut lines into cells, and judge what may stand between the cells."""

import csv
import re
from collections.abc import Iterator, Sequence

import numpy as np

from calibrant.tables.cells import COMMENT, is_value
from calibrant.tables.dates import is_date, is_time
from calibrant.tables.table import CELL_BREAK

BLANKS = " "
WIDE_BLANKS = "  "
"""Two or more blanks, so that a cell may hold one."""
TAB_RUNS = "\t\t"
"""Tabs typed until the columns line up."""
ALIGNED = (BLANKS, WIDE_BLANKS, TAB_RUNS)
"""The separators that cannot show an empty cell."""

_WORD = re.compile(r'"([^"]*)"(?!\S)|([^ \t\f\v]+)')
_RUNS = {WIDE_BLANKS: re.compile(r"\s{2,}|\t"), TAB_RUNS: re.compile(r"\t\s*")}
NAME_WITH_UNIT = re.compile(r"\S++(?:\s++(?:\([^()]*+\)|\[[^\[\]]*+\]))?")
_NAME_WITH_SPACED_UNIT = re.compile(r"[^\s(\[]++\s*+(?:\([^()]*+\)|\[[^\[\]]*+\])|\S+")
_QUOTED = re.compile(r'"[^"]*"')
_PARTING_COMMA = re.compile(r"(?<!\d),|,(?!\d)")


def split(line: str, separator: str) -> list[str]:
    """The trimmed, unquoted cells of a line."""
    if separator == BLANKS:
        return [quoted or bare for quoted, bare in _WORD.findall(line.strip())]
    if separator in _RUNS:
        return [cell.strip(' "') for cell in _RUNS[separator].split(line.strip())]
    if '"' in line and separator != CELL_BREAK:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = line.split(separator)
        return [cell.strip() for cell in cells]
    return [cell.strip() for cell in line.split(separator)]


def between_gutters(rows: Sequence[str]) -> list[tuple[int, int]]:
    """Where each stretch starts and stops that is not blank in every row."""
    used = np.zeros(max(map(len, rows)) + 2, dtype=bool)
    for row in rows:
        used[1 : len(row) + 1] |= np.frombuffer(row.encode("ascii", "replace"), np.uint8) != 32
    return [(start, stop) for start, stop in np.flatnonzero(np.diff(used)).reshape(-1, 2).tolist()]


def filled(cells: Sequence[str]) -> int:
    """How many cells there are, not counting empty ones at the end."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def join_times(cells: list[str]) -> list[str]:
    """Rejoin each date with the time that a blank parted from it."""
    joined: list[str] = []
    for cell in cells:
        if joined and (is_time(cell) or cell in ("AM", "PM")) and is_date(f"{joined[-1]} {cell}"):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def header_readings(line: str, separator: str) -> Iterator[list[str]]:
    """The ways to read a line as names, the most literal first."""
    comment = COMMENT.match(line)
    if comment and '"' not in comment[0]:
        line = line[comment.end() :]
    if separator not in ALIGNED:
        yield split(line, separator)
    elif separator == BLANKS:
        if '"' not in line:
            yield _NAME_WITH_SPACED_UNIT.findall(line)
            yield NAME_WITH_UNIT.findall(line)
        for way in (BLANKS, WIDE_BLANKS, TAB_RUNS):
            yield split(line, way)
    else:
        yield split(line, separator)
    if comment:
        # A comment is written for people, and need not use the separator of the data.
        for way in (",", ";", "\t", BLANKS):
            yield split(line, way)


def likely_separators(lines: Sequence[str]) -> list[str]:
    """The separators worth trying on these lines, the likeliest first."""
    bare = [_QUOTED.sub("x", line) if '"' in line else line for line in lines]
    bare = [line for line in bare if any(map(str.isdigit, line))] or bare

    def usual(mark: str) -> bool:
        return 2 * sum(mark in line.strip(" ") for line in bare) >= max(len(bare), 1)

    found = [mark for mark in ("\t", ";", "|", ",") if usual(mark)]
    # Any of the rarer marks outranks the comma, unless it only pads or sits in a remark.
    if len(found) > 1:
        found.sort(key=lambda mark: -_share_of_values(lines, mark))
        if found[0] == "," and not any(map(_PARTING_COMMA.search, bare)):
            found.append(found.pop(0))
    if "\t" in found:
        return [*found, TAB_RUNS, BLANKS]
    if found == [","] and not any(map(_PARTING_COMMA.search, bare)):
        # Every comma stands between digits, so they may all be decimal commas.
        if _share_of_values(lines, BLANKS) > _share_of_values(lines, ","):
            return [BLANKS, ",", WIDE_BLANKS]
        return [",", BLANKS, WIDE_BLANKS]
    return found or [BLANKS, WIDE_BLANKS]


def _share_of_values(lines: Sequence[str], separator: str) -> float:
    """The share of characters that land in values, over the lines that have any."""
    inside = total = 0
    for line in lines[-10:]:
        cells = split(line, separator)
        if length := sum(len(cell) for cell in cells if is_value(cell)):
            inside += length
            total += sum(map(len, cells))
    return inside / total if total else 0.0
