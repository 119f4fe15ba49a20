"""The coordinates of a variable: which arrays label its axes, and their values as keys."""

import posixpath
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calibrant.errors import StudyError, listing, suggestion
from calibrant.series import DATE, Key
from calibrant.tables.binary.variable import Block, FileVariable
from calibrant.tables.dates import fits_format, is_date, read_dates
from calibrant.tables.keys import as_key
from calibrant.tables.layout import TableLayout
from calibrant.tables.names import matches
from calibrant.tables.table import MalformedTableError

_TIME = re.compile(r"t|times?|dates?|date_?times?|time_?stamps?", re.IGNORECASE)
_PLACE = re.compile(  # what a file with no named axes commonly calls a coordinate
    r"[xyz]|lat(?:itude)?|lon(?:gitude)?|(?:station|site|well|node|step|year|day|hour|id)s?",
    re.IGNORECASE,
)
_ALIASES = {"col": "column", "lay": "layer", "cell": "column", "node": "column", "totim": "time"}
_EXACT_INTEGERS = 2**53


@dataclass(frozen=True)
class Coordinate:
    """What labels one axis: a one-dimensional variable, or else positions counted from 1."""

    name: str
    axis: int
    labels: FileVariable | None = None


class Axes:
    """The axes of one variable, among the other variables of its file."""

    def __init__(self, variable: FileVariable, variables: Mapping[str, FileVariable]) -> None:
        self.variable, self._variables = variable, variables
        self.names = [name or f"axis{i}" for i, name in enumerate(variable.dimensions, 1)]
        visible = (v for name, v in variables.items() if _is_in_scope(name, variable.name))
        # As in NetCDF, a name in the variable's own group hides the same name further up.
        self.beside = {
            posixpath.basename(each.name): each
            for each in sorted(visible, key=lambda each: each.name.count("/"))
            if each is not variable
        }

    def default(self, axis: int) -> Coordinate:
        """The coordinate variable; or else the one array of names, or of times, along the axis."""
        own = {name: each for name, each in self.beside.items() if self._along(each) == [axis]}
        listed = str(self.variable.attributes.get("coordinates", "")).split()
        for found in (
            [name for name in own if name == self.variable.dimensions[axis]],
            [name for name, each in own.items() if "cf_role" in each.attributes],
            [name for name, each in own.items() if is_time(name, each)],
            [name for name, each in own.items() if each.is_text],
            [name for name in own if name in listed],
            [name for name in own if _PLACE.fullmatch(name) and not self.variable.dimensions[axis]],
        ):
            if len(found) == 1:
                return Coordinate(found[0], axis, own[found[0]])
        return Coordinate(self.names[axis], axis)

    def find(self, name: str) -> Coordinate:
        """The coordinate that a study names in `select` or `key`."""
        along = {n: each for n, each in self.beside.items() if self._along(each)}
        if (elsewhere := self._variables.get(name.strip("/"))) and self._along(elsewhere):
            along.setdefault(name, elsewhere)
        known = list(dict.fromkeys([*self.names, *along]))
        found = matches(name, known) or matches(_ALIASES.get(name.lower(), name), known)
        if len(found) != 1:
            raise StudyError(
                f'"{self.variable.name}" has no coordinate "{name}". It has: '
                f"{listing(known) or 'none'}.{suggestion(name, known)}"
            )
        name = known[found[0]]
        if name in self.names and name not in along:
            return self.default(self.names.index(name))
        first, *others = self._along(along[name])
        if others:
            raise StudyError(
                f'"{name}" is as long as several axes of "{self.variable.name}". Give positions '
                f"along {listing(self.names[axis] for axis in (first, *others))}, counted from 1."
            )
        return Coordinate(name, first, along[name])

    def _along(self, other: FileVariable) -> list[int]:
        """The axes that another variable could label: by name, or where there is none, by size."""
        if len(other.shape) != 1 or other.dtype.names:
            return []
        [name], [length] = other.dimensions, other.shape
        own = zip(self.variable.dimensions, self.variable.shape, strict=True)
        return [
            axis
            for axis, (dimension, size) in enumerate(own)
            if size == length and (dimension == name or not (dimension and name))
        ]


def as_labels(block: Block, name: str, layout: TableLayout) -> Key:
    """The values of a coordinate as a key: numbers, dates or text."""
    if block.dtype.kind == "M":
        return block.astype(DATE)
    if block.dtype.kind == "m":
        return block / np.timedelta64(1, "s")
    if block.dtype.kind == "f":
        if not np.isfinite(block).all():
            raise MalformedTableError(f'the coordinate "{name}" has values that were not written.')
        if block.dtype.itemsize < 8:  # 0.1, and not 0.10000000149
            return block.astype(str).astype(float)
        if not (layout.dates and (block % 1 == 0).all()):
            return block.astype(float)
        block = block.astype(np.int64)
    if block.dtype.kind in "iub" and not layout.dates:
        numbers = block.astype(float)
        return numbers if np.abs(numbers).max() < _EXACT_INTEGERS else block.astype(str)
    cells = as_texts(block)
    is_format = "%" in (layout.dates or "")
    if fits_format(cells[0], layout.dates or "") if is_format else all(map(is_date, cells)):
        return read_dates(cells, layout.dates, lambda _: f'"{name}": ')
    return as_key(cells)


def as_texts(block: Block) -> list[str]:
    """Labels as they are written."""
    return [
        (each.decode(errors="replace") if isinstance(each, bytes) else str(each)).strip("\0 ")
        for each in block.tolist()
    ]


def is_time(name: str, variable: FileVariable) -> bool:
    """Whether a variable holds times, by its name, type or units."""
    has_origin = " since " in str(variable.attributes.get("units", ""))
    return bool(_TIME.fullmatch(name)) or variable.dtype.kind == "M" or has_origin


def _is_in_scope(name: str, of: str) -> bool:
    group = posixpath.dirname(name)
    return not group or of.startswith(f"{group}/")
