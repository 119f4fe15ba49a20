"""The section `* parameter data`."""

import keyword
from dataclasses import dataclass
from typing import Any

from calibrant.errors import suggestion
from calibrant.formats.pest.rows import ExternalTables, Row, row_of
from calibrant.formats.pest.sections import ControlSections
from calibrant.models.templates.pest import study_name
from calibrant.problem.groups import MAX_LISTED

_FIELDS = "parnme partrans parchglim parval1 parlbnd parubnd pargp scale offset dercom"
_GROUP_FIELDS = "pargpnme inctyp derinc"


@dataclass(frozen=True)
class PestParameter:
    """A parameter, with its `keys` in a study file. `command` is the one for its derivatives."""

    name: str
    transform: str
    start: float
    keys: dict[str, Any]
    command: int
    row: Row

    @property
    def adjustable(self) -> bool:
        """Whether PEST would estimate it."""
        return self.transform in ("none", "log")

    @property
    def symbol(self) -> str:
        """What an expression calls it."""
        name = study_name(self.name)
        is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        return name if is_plain else f"`{name}`"


def read_parameters(sections: ControlSections, tables: ExternalTables) -> dict[str, PestParameter]:
    """The parameters by their names in lower case."""
    lines = sections.lines("parameter data")
    rows = [row_of(line, _FIELDS, 9) for line in lines if len(line.words) != 2]
    rows += tables.rows("parameter data", "parnme partrans parval1 parlbnd parubnd")
    steps = _absolute_increments(sections, tables)
    found: dict[str, PestParameter] = {}
    for row in rows:
        each = _parameter(row, steps)
        if earlier := found.get(each.name):
            raise row.error(f'"{each.name}" is also on {earlier.row.place}. Rename or remove one.')
        found[each.name] = each
        if len(rows) > MAX_LISTED and "min" in each.keys and (group := row.text("pargp", "")):
            each.keys["group"] = group.lower()
    for name, each in found.items():
        if study_name(name) != name and study_name(name) in found:
            raise each.row.error(f'Calibrant keeps the name "{name}" for itself. Rename it.')
    ties = [row_of(line, "parnme partied") for line in lines if len(line.words) == 2]
    ties += [p.row for p in found.values() if p.transform == "tied" and p.row.cells.get("partied")]
    for tie in ties:
        _tie(tie, found)
    for each in found.values():
        if each.transform == "tied" and "expression" not in each.keys:
            raise each.row.error(
                f'"{each.name}" is tied, but to nothing. Add the line "{each.name} PARENT" under '
                "the parameters; in a table, fill in the column partied."
            )
    return found


def _absolute_increments(sections: ControlSections, tables: ExternalTables) -> dict[str, float]:
    """The groups' increments, where they do not depend on the value, as a study's `step` cannot."""
    rows = [row_of(line, _GROUP_FIELDS) for line in sections.lines("parameter groups")]
    return {
        row.text("pargpnme").lower(): abs(row.number("derinc"))
        for row in [*rows, *tables.rows("parameter groups", "pargpnme")]
        if row.text("inctyp", "").lower() == "absolute"
    }


def _parameter(row: Row, steps: dict[str, float]) -> PestParameter:
    name, start = row.text("parnme").lower(), row.number("parval1")
    transform = row.choice("partrans", ("none", "log", "fixed", "tied"))
    keys: dict[str, Any] = {"value": start} if transform == "fixed" else {}
    if transform in ("none", "log"):
        keys = _range(row, name, start, transform)
        if "value" not in keys and (step := steps.get(row.text("pargp", "").lower())):
            keys["step"] = step
    factor, offset = row.number("scale", 1.0), row.number("offset", 0.0)
    if factor == 0:
        raise row.error(f'the SCALE of "{name}" is 0, so the model would never see it. Write 1.')
    keys |= ({"factor": factor} if factor != 1 else {}) | ({"offset": offset} if offset else {})
    command = row.cells.get("dercom", "")
    return PestParameter(
        name, transform, start, keys, int(command) if command.isdecimal() else 1, row
    )


def _range(row: Row, name: str, start: float, transform: str) -> dict[str, Any]:
    low, high = row.number("parlbnd"), row.number("parubnd")
    if low > high:
        raise row.error(
            f'the lower bound of "{name}" ({low:g}) is above its upper bound ({high:g}). Swap them.'
        )
    if transform == "log" and low <= 0:
        raise row.error(
            f'"{name}" is log-transformed, so its bounds must be above 0, not {low:g}. Raise the '
            "lower bound, or set PARTRANS to none."
        )
    if not low <= start <= high:
        raise row.error(
            f'"{name}" starts at {start:g}, outside its bounds, {low:g} to {high:g}. Move PARVAL1 '
            "or the bounds."
        )
    if low == high:
        return {"value": start}
    return {"min": low, "max": high, "start": start} | (
        {"scale": "log"} if transform == "log" else {}
    )


def _tie(row: Row, parameters: dict[str, PestParameter]) -> None:
    child, parent = (named(row, row.text(key), parameters) for key in ("parnme", "partied"))
    if child.transform != "tied":
        raise row.error(f'"{child.name}" has a parent, but its PARTRANS is not tied. Change one.')
    if "expression" in child.keys:
        raise row.error(f'"{child.name}" is tied twice. Remove one of its parents.')
    if not parent.adjustable:
        raise row.error(
            f'"{child.name}" is tied to "{parent.name}", which is {parent.transform}. Tie it to a '
            "parameter that is adjusted."
        )
    if parent.start == 0:
        raise row.error(
            f'"{child.name}" is tied to "{parent.name}", which starts at 0, so they have no ratio. '
            "Give the parent another PARVAL1."
        )
    # In this order, the child is exactly its PARVAL1 when the parent is.
    ratio = f"{child.start!r} * ({parent.symbol} / {parent.start!r})"
    child.keys["expression"] = parent.symbol if child.start == parent.start else ratio


def named(row: Row, name: str, parameters: dict[str, PestParameter]) -> PestParameter:
    """The parameter that a row refers to."""
    if name.lower() not in parameters:
        raise row.error(
            f'"{name}" is not a parameter. Add it to "* parameter data", or correct its name.'
            f"{suggestion(name, parameters)}"
        )
    return parameters[name.lower()]
