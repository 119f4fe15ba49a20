"""Regularisation mode and truncated SVD, as the option `regularisation` of `least-squares`."""

import math
from typing import Any, NamedTuple

from calibrant.formats.pest.control import ControlFile


class RegularisationTable(NamedTuple):
    """The option's keys, the settings that they stand for, and what the user should know."""

    keys: dict[str, Any]
    used: set[str]
    notes: list[str]


def is_regularising(group: str) -> bool:
    """Whether an observation group counts as regularisation, in that mode."""
    return group.startswith("regul")


def regularisation_table(control: ControlFile, groups: list[str]) -> RegularisationTable:
    """`groups` are the study's targets and groups of penalties."""
    table = RegularisationTable({}, set(), [])
    own = [group for group in groups if is_regularising(group)]
    if control.settings.regularised and own:
        table.keys["groups"] = own
        _add_weight(control, table)
    elif control.settings.regularised:
        table.notes.append(
            "PESTMODE is regularisation, but no group whose name begins with regul has a weight, "
            "so the fit is not regularised."
        )
    _add_truncation(control, table)
    return table


def _add_weight(control: ControlFile, table: RegularisationTable) -> None:
    low, high = _setting(control, "wfmin"), _setting(control, "wfmax")
    if fraction := _setting(control, "reg_frac", below=1):
        table.keys["fraction"] = fraction
        table.used.add("reg_frac")
    elif low and low == high:
        table.keys["weight"] = low**2  # PEST's factor multiplies weights, which are squared
        table.used.update(("wfmin", "wfmax"))
    elif target := _setting(control, "phimlim"):
        table.keys["target"] = target
        table.used.add("phimlim")
    else:
        table.notes.append(
            "There is no PHIMLIM, so the target phi is the number of weighted observations."
        )


def _add_truncation(control: ControlFile, table: RegularisationTable) -> None:
    """MAXSING counts only where it binds: most files give a number that never does."""
    most = _setting(control, "maxsing")
    rows = [each for each in control.observations.values() if each.weight]
    rank = min(len(rows), sum(each.adjustable for each in control.parameters.values()))
    # PEST truncates the stacked system, where the regularisation fills the null space.
    if control.settings.options.get("svdmode") != "0" and 1 <= most < rank and not table.keys:
        table.keys["singular_values"] = int(most)
        table.used.update(("svdmode", "maxsing", "eigthresh"))
        if ratio := _setting(control, "eigthresh", below=1):
            table.keys["cutoff"] = math.sqrt(ratio)  # EIGTHRESH is of the normal matrix


def _setting(control: ControlFile, key: str, below: float = math.inf) -> float:
    """0 if it is not given."""
    if (row := control.settings.rows.get(key)) is None:
        return 0.0
    if not 0 <= (number := row.number(key)) < below:
        limit = f" and below {below:g}" if below < math.inf else ""
        raise row.error(f"{key.upper()} is {number:g}. It must be at least 0{limit}.")
    return number
