"""An input as the tables of a study file."""

import dataclasses
import math
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from calibrant.errors import StudyError
from calibrant.formats.mpcotool.commands import Commands, unique
from calibrant.formats.mpcotool.output_files import check_outputs
from calibrant.formats.mpcotool.procedure import Procedure
from calibrant.formats.mpcotool.reader import read_setup
from calibrant.formats.mpcotool.setup import MpcotoolVariable, Setup
from calibrant.formats.translation import Translation
from calibrant.methods.design.monte_carlo import MonteCarlo
from calibrant.methods.evolve.genetic import Genetic
from calibrant.models.templates.mpcotool import parse_tags
from calibrant.models.templates.template import TemplateFile
from calibrant.problem.parameter import Parameter
from calibrant.problem.space import RESERVED
from calibrant.study.stage import Stage
from calibrant.study.study import Study

_COMMENTS = {
    "model": "The programs, called as MPCOTool calls them: a bad exit status fails a run only if "
    "the program wrote nothing. A timeout = SECONDS here ends runs that hang.",
    "parameters": "@value1@ in a template is the first of these, @value2@ the second, and so on, "
    "so keep their order. Refinement and climbing may leave min and max, but not the limits.",
    "targets": "The number with which the first line begins is minimised in absolute value.",
    "experiments": "Each run does the commands once for each of these.",
    "loss": "The norm of the experiments' weighted objectives.",
    "method": "The input's own method, but on Calibrant's random numbers, and with all climbing "
    'after the last iteration; so its points differ. Try name = "auto" alone in its place.',
}


def translate(
    file: Path,
    text: str,
    *,
    result_file: str | None = None,
    variables_file: str | None = None,
    echo: Callable[[str], object] | None = None,
) -> Translation:
    """The keywords overrule the input's output files; `echo` is given the result as it grows."""
    given, notes = read_setup(text, file.parent.resolve())
    setup = dataclasses.replace(
        given,
        result_file=given.home / (result_file or given.result_file),
        variables_file=given.home / (variables_file or given.variables_file),
    )
    check_outputs(setup, file)
    names = unique((variable.name for variable in setup.variables), RESERVED)
    templates = _templates(setup, names)
    used = {each.name for template in templates.values() for each in template.placeholders}
    parameters = _parameters(setup, names, used)
    free = {n: v for n, v in zip(names, setup.variables, strict=True) if "min" in parameters[n]}
    commands = Commands(setup, templates.keys(), names)
    tables = commands.tables()

    notes += [
        f'No template has @value{k}@, so the variable "{name}" has no effect.'
        for k, name in enumerate(names, 1)
        if name not in used
    ]
    if commands.tied_to_home:
        notes.append(
            f"{commands.tied_to_home} has a path that only holds from the input's own folder, so "
            "runs are done there, one at a time. Make that path absolute to do several at once."
        )

    def as_mpcotool_does(study: Study) -> Study:
        procedure = Procedure(
            setup=setup,
            names=names,
            templates=templates,
            echo=echo,
            seed=setup.seed,
            threshold=math.nextafter(setup.threshold, 0) if setup.threshold > 0 else None,
        )
        return dataclasses.replace(study, stages=[Stage(procedure)])

    return Translation(
        {
            "model": tables["model"],
            "parameters": parameters,
            "targets": tables["targets"],
            "experiments": tables["experiments"],
            "loss": {"combine": setup.norm},
            "method": _stages(setup, free),
        },
        {"": f"Converted from {file.name}, an input of MPCOTool.", **_COMMENTS},
        [f"{file.name}: {note}" if note.startswith("line") else note for note in notes],
        as_mpcotool_does,
        left_out=[
            *(given.result_file, given.variables_file, setup.result_file, setup.variables_file),
            *setup.optimal_files,
        ],
    )


def _templates(setup: Setup, names: list[str]) -> dict[str, TemplateFile]:
    """Those that have a tag, by file."""
    parameters = {
        name: Parameter(value=0.0, format=variable.format)
        for name, variable in zip(names, setup.variables, strict=True)
    }
    files = {slot.file for each in setup.experiments for slot in each.slots if slot.is_template}
    found = {
        file: TemplateFile(setup.home / file, lambda text: parse_tags(text, parameters) or [text])
        for file in sorted(files)
    }
    if not any(template.placeholders for template in found.values()):
        raise StudyError(
            f"no template ({', '.join(found)}) has a variable's value, so there is nothing to fit. "
            "Write @value1@ where the simulator reads the first one."
        )
    return {file: template for file, template in found.items() if template.parts != [template.text]}


def _parameters(setup: Setup, names: list[str], used: Collection[str]) -> dict[str, dict[str, Any]]:
    """A variable that cannot move, or that no template has, is a constant."""
    variables = dict(zip(names, setup.variables, strict=True))
    moving = [name for name in names if name in used and _is_free(variables[name])]
    free = moving or [next(name for name in names if name in used)]  # a study needs one
    return {
        name: (_range(variable) if name in free else {"value": variable.minimum})
        | _digits(variable)
        for name, variable in variables.items()
    }


def _is_free(variable: MpcotoolVariable) -> bool:
    can_climb = variable.step > 0 and variable.floor < variable.ceiling
    return variable.minimum < variable.maximum or can_climb


def _range(variable: MpcotoolVariable) -> dict[str, Any]:
    low, high = variable.minimum, variable.maximum
    keys: dict[str, Any] = {}
    if low == high:
        keys["start"] = low
        low = max(low - variable.step, variable.floor)
        high = max(min(high + variable.step, variable.ceiling), math.nextafter(low, math.inf))
    if variable.step:
        keys["step"] = variable.step
    # MPCOTool limits a coordinate and then rounds it, which may take it just past the limit.
    floor = min(variable.floor, _rounded(variable, variable.floor))
    ceiling = max(variable.ceiling, _rounded(variable, variable.ceiling), high)
    return {"min": low, "max": high, "limits": [floor, ceiling], **keys}


def _rounded(variable: MpcotoolVariable, value: float) -> float:
    try:
        return float(variable.text(value))
    except ValueError:  # the format has text around the number
        return value


def _digits(variable: MpcotoolVariable) -> dict[str, Any]:
    plain = re.fullmatch(r"%\.(\d|1[0-7])f", variable.format)
    return {"decimals": int(plain[1])} if plain else {"format": variable.format}


def _stages(
    setup: Setup, free: dict[str, MpcotoolVariable]
) -> dict[str, Any] | list[dict[str, Any]]:
    method, levels = setup.method, {name: variable.levels for name, variable in free.items()}
    limits: dict[str, Any] = {"seed": setup.seed}
    if setup.threshold > 0:
        limits["threshold"] = setup.threshold
    first = {"name": method.title(), **method.model_dump(exclude_unset=True)}
    if isinstance(method, Genetic):
        return first | {"bits": levels} | limits
    if method.iterations == 1:
        first = {"name": method.title()}
    if isinstance(method, MonteCarlo):
        first["max_runs"] = setup.draws * method.iterations
    else:
        first["points"] = levels
    steps = setup.steps * method.iterations + setup.final_steps
    climbing = [name for name, variable in free.items() if variable.step]
    if not (steps and climbing):
        return first | limits
    climb = {"name": "climb", "steps": steps, **setup.climb.model_dump(exclude_unset=True)}
    if len(climbing) < len(free):
        climb["parameters"] = climbing
    return [first | limits, climb | limits]
