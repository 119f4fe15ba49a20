"""Cells that hold a vector, as OpenFOAM's `(x y z)` do."""

import re

from calibrant.errors import StudyError
from calibrant.tables.cells import COMMENT
from calibrant.tables.layout import TableLayout
from calibrant.tables.names import matches
from calibrant.tables.table import MalformedTableError

_NUMBER = r"[-+]?(?:\.?\d[\d.]*+(?:[eEdD][-+]?\d+)?|nan|inf)"
_VECTOR = re.compile(rf"\(\s*({_NUMBER}(?:(?:\s*,\s*|\s+){_NUMBER})+)\s*\)", re.IGNORECASE)
_NAMES = re.compile(r"\(\s*([^\W\d]\w*(?:\s+[^\W\d]\w*)+)\s*\)")
_ROW = re.compile(r"[\s\"]*[-+(.\d]")


def first_vector(lines: list[str]) -> tuple[int, str] | None:
    """The number of the first line that is a row with a vector, and that vector."""
    for number, line in enumerate(lines, 1):
        if "(" in line and _ROW.match(line) and (match := _VECTOR.search(line)):
            return number, match[0]
    return None


def with_component(lines: list[str], component: int | str) -> list[str]:
    """The lines with one number in the place of each vector, and one name in that of (a b c)."""
    index = component - 1 if isinstance(component, int) else "xyz".index(component)
    lengths = set()

    def number(match: re.Match[str]) -> str:
        numbers = match[1].replace(",", " ").split()
        if index >= len(numbers):
            raise StudyError(f"{match[0]} has no component {component}. Correct `component`.")
        lengths.add(len(numbers))
        is_spaced = match.string[match.end() : match.end() + 1] == "("
        return numbers[index] + " " * is_spaced

    def name(match: re.Match[str]) -> str:
        names = match[1].split()
        stands_alone = not match.string[: match.start()][-1:].strip("( \t,;")
        return names[index] if len(names) in lengths and stands_alone else match[0]

    for count, line in enumerate(lines, 1):
        if _ROW.match(line) and line.count("(") > line.count(")"):
            raise MalformedTableError(f"line {count}: a vector is not closed, so it was cut short.")
    picked = [line if COMMENT.match(line) else _VECTOR.sub(number, line) for line in lines]
    return [
        _NAMES.sub(name, line) if new == line else _unbracketed(new)
        for line, new in zip(lines, picked, strict=True)
    ]


def by_component_names(lines: list[str], layout: TableLayout) -> list[str] | None:
    """The lines with no brackets, if the header names a wanted component, as in (fx fy fz)."""
    wanted = [name for name in layout.value_columns if isinstance(name, str)]
    names = [name for line in lines for group in _NAMES.findall(line) for name in group.split()]
    if not any(matches(name, names) for name in wanted):
        return None
    return list(map(_unbracketed, lines))


def _unbracketed(line: str) -> str:
    """Brackets that do not pair are left, so that a truncated row fails."""
    return re.sub(r"[()]", " ", line) if line.count("(") == line.count(")") else line
