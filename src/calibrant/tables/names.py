"""Find a column by the name or number that the modeller gave."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from calibrant.errors import StudyError, listing, suggestion
from calibrant.tables.cells import is_unit
from calibrant.tables.table import Table, quote

_UNIT_AT_END = re.compile(r" ?(?:\(.{0,60}\)|\[.{0,60}\]|\{.{0,60}\})$|(?:,| /| in) .*$")
_WORD_BREAKS = re.compile(r"[\s_-]+")


class NoColumnError(StudyError):
    """The table lacks a column that the study asks for."""

    headerless_width = 0  # the number of columns, if no header names them


def fold(name: str) -> str:
    """A name normalised for case, whitespace and Unicode variants (NFKC)."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def without_unit(name: str) -> str:
    """The name without a unit at its end, as in Discharge [l/s]."""
    return _UNIT_AT_END.sub("", name).rstrip()


def squeeze(name: str) -> str:
    """A folded name without its word breaks, so that "in_bed" matches "In bed"."""
    return _WORD_BREAKS.sub("", fold(name))


def matches(name: str, names: Sequence[str]) -> list[int]:
    """The columns that fit `name` most closely."""
    found = next(filter(None, _matches_by_strictness(name.strip(), names)), [])
    return sorted({*found, *_rivals(name, names[found[0]], names)}) if len(found) == 1 else found


def find_column(table: Table, column: int | str) -> int:
    """The index of the one column with this name or number."""
    if isinstance(column, int):
        if column <= table.width:
            return column - 1
        remedy = (
            f'To use the column named {column}, put the name in quotes: "{column}".'
            if str(column) in table.names
            else "If the columns were split wrongly, set `separator`."
        )
        raise NoColumnError(f"no column {column}: the table has only {table.width}. {remedy}")
    found = matches(column, table.names)
    if len(found) == 1:
        return found[0]
    if found:
        choices = listing(f"{index + 1} ({table.names[index]})" for index in found)
        raise StudyError(
            f"{quote(column)} fits the columns {choices}. Give the full name, or the number."
        )
    if not table.names:
        error = NoColumnError(
            f"no column {quote(column)}: no header names the {table.width} columns that start "
            f"on line {table.lines[0]}. Give the column's number, counted from 1, "
            "or point to the header with `skip` and header = true."
        )
        error.headerless_width = table.width
        raise error
    named = [name for name in table.names if name]
    hint = suggestion(column, named)
    if not hint and not column.isascii() and not "".join(named).isascii():
        hint = " If these names look garbled, set `encoding`."
    raise NoColumnError(f"no column {quote(column)}. It has: {listing(named)}.{hint}")


def _rivals(name: str, taken: str, names: Sequence[str]) -> list[int]:
    """The other columns that fit as well as `taken`, if what passed for its unit may not be one.

    "Flow in m3/s" is "Flow" beside "Flow flag", but not beside "Flow out m3/s".
    """
    name, taken = fold(name), fold(taken)
    ending = re.fullmatch(r"(?:,| /| in) (.*)", taken[len(without_unit(taken)) :])
    if not ending or squeeze(name) == squeeze(taken):
        return []
    start = _WORD_BREAKS.split(name)
    others = {
        index: words[len(start)]
        for index, other in enumerate(map(fold, names))
        if other != taken
        and len(words := re.findall(r"[^\s_,/-]+", other)) > len(start)
        and words[: len(start)] == start
    }
    is_plain_unit = ending[1][0] not in "([{" and is_unit(ending[1])
    return [index for index, word in others.items() if not is_plain_unit or word.startswith("out")]


def _stacked_names(name: str) -> list[str]:
    """A header of several lines, as "Maximum (Depth Feet)", down to its second and later words."""
    words = re.sub(r"[()]", " ", name).split()
    return [squeeze("".join(words[:count])) for count in range(2, len(words) + 1)]


def _matches_by_strictness(name: str, names: Sequence[str]) -> Iterator[list[int]]:
    yield [index for index, other in enumerate(names) if other == name]
    # "t" must find "t (s)" before "T", so case is the last thing to give up but word breaks.
    yield [index for index, other in enumerate(names) if without_unit(other) == name]
    for normalise in (fold, squeeze):
        wanted = normalise(name)
        yield [index for index, other in enumerate(names) if normalise(other) == wanted]
        yield [i for i, other in enumerate(names) if normalise(without_unit(fold(other))) == wanted]
    yield [i for i, other in enumerate(names) if "(" in other and wanted in _stacked_names(other)]
