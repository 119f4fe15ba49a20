"""A control file as the tables of a study file whose loss is phi."""

import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from calibrant.errors import StudyError, listing
from calibrant.formats.pest.control import ControlFile, read_control
from calibrant.formats.pest.model import model_table
from calibrant.formats.pest.observations import Observation
from calibrant.formats.pest.results import write_results
from calibrant.formats.translation import Translation
from calibrant.models.templates.pest import study_name

_INEQUALITIES = ("less_than", "greater_than")
_COMMENTS = {
    "model": "Each worker runs the commands in its own copy of the folder. The templates and "
    "instruction files are PEST's own.",
    "parameters": "The model gets value * factor + offset, which are PEST's SCALE and OFFSET. A "
    "fixed parameter is a number, and a tied one an expression.",
    "targets": "A target for each observation group. With sigma = 1 / weight, each sse is the "
    "group's share of phi. Observations with no weight are left out.",
    "penalties": "Prior information, as group/label. Each weight is the square of PEST's.",
    "method": 'A local search from the start values. With name = "auto" it searches globally.',
}


def translate(file: Path, text: str) -> Translation:
    """The study that a control file with this text describes."""
    home = file.parent.resolve()
    control = read_control(text, home)
    model = model_table(control, home)
    for obstacle in control.obstacles:
        raise obstacle
    if control.settings.regularised:
        raise control.settings.rows["pestmode"].error("Calibrant has no regularisation mode.")
    if not any("min" in each.keys for each in control.parameters.values()):
        raise StudyError(
            "every parameter is fixed or tied. Set the PARTRANS of one to none or log."
        )
    tables = {
        "model": model.keys,
        "parameters": {
            study_name(name): each.start if each.keys.keys() == {"value"} else each.keys
            for name, each in control.parameters.items()
        },
        "targets": _targets(control, model.spellings),
        "penalties": {
            f"{each.group}/{name}": {
                "expression": each.expression,
                "value": each.value,
                "weight": each.weight**2,
            }
            for name, each in control.priors.items()
            if each.weight
        },
        "method": _method(control),
    }
    first, last = control.commands[0].number, control.commands[-1].number
    afterwards = functools.partial(write_results, control, file)
    return Translation(
        tables,
        {"": f"Converted from {file.name}. The loss is PEST's phi."} | _COMMENTS,
        [_ignored(control), *control.miscounts, *model.notes, *_differences(control)],
        lambda study: dataclasses.replace(study, afterwards=afterwards),
        left_out=control.tables,
        places={
            ("model", "command"): f"line {first}",
            ("model", "commands"): f"lines {first} to {last}",
        },
    )


def _method(control: ControlFile) -> dict[str, Any]:
    noptmax = control.settings.noptmax
    searches = noptmax is None or noptmax > 0
    return {"name": "least-squares"} | ({} if searches else {"max_runs": 1})


def _targets(control: ControlFile, spellings: dict[str, str]) -> dict[str, Any]:
    groups: dict[str, list[Observation]] = {}
    for each in control.observations.values():
        if each.weight:
            groups.setdefault(each.group, []).append(each)
    if not groups:  # a study needs a target, though it add nothing
        first = next(iter(control.observations.values()))
        observed = {spellings[first.name]: first.value}
        return {first.group: {"metric": "sse", "weight": 0, "observed": observed}}
    targets = {}
    for group, members in groups.items():
        sigma = {spellings[each.name]: 1 / each.weight for each in members}
        targets[group] = {
            "metric": "sse",
            "sigma": sigma if len(set(sigma.values())) > 1 else 1 / members[0].weight,
            "observed": {spellings[each.name]: each.value for each in members},
        }
    return targets


def _ignored(control: ControlFile) -> str:
    noptmax = control.settings.noptmax or 0
    settings = control.settings.ignored
    names = [
        *(name for name in settings if not name.startswith("++")),
        *(["NOPTMAX as a limit"] if noptmax > 0 else []),
        "PARCHGLIM",
        "the groups' derivative settings (but for an absolute DERINC)",
        *control.skipped,
        *(name for name in settings if name.startswith("++")),
    ]
    return f"Ignored PEST settings: {', '.join(names)}."


def _differences(control: ControlFile) -> Iterator[str]:
    noptmax = control.settings.noptmax
    if noptmax is not None and noptmax <= 0:
        lacking = " Calibrant writes no Jacobian." if noptmax else ""
        yield (
            f"NOPTMAX is {noptmax}, so there is one run, at the start values, unless --max-runs "
            f"allows more.{lacking}"
        )
    groups = {each.group for each in control.observations.values() if each.weight}
    if one_sided := sorted(group for group in groups if group.startswith(_INEQUALITIES)):
        yield f"The observations of {listing(one_sided)} are fitted as values, not as inequalities."
