"""A control file's commands, templates and instruction files, as the table `[model]`."""

import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

from calibrant.errors import StudyError, located, suggestion
from calibrant.formats.pest.control import ControlFile
from calibrant.formats.pest.rows import Row
from calibrant.formats.pest.sections import Line, unquoted
from calibrant.models.files import in_any_case, inside, portable
from calibrant.models.readers.instruction_file import load_instructions
from calibrant.models.templates.pest import Slot, split_template
from calibrant.tables import decode

_UPWARD = re.compile(r"""(?<![^\s"'<>=])(?:\.\.[\\/])+[^\s"'<>|&;]+""")
_SCRIPTS = (".bat", ".cmd", ".sh")


class ModelTable(NamedTuple):
    """The keys, how the instruction files spell each observation, and what the user should know."""

    keys: dict[str, Any]
    spellings: dict[str, str]
    notes: list[str]


def model_table(control: ControlFile, home: Path) -> ModelTable:
    """Check the files that a control file names against it, and say how to run them."""
    templates = [_pest_file(row, home, "template") for row in control.templates]
    instructions = [_pest_file(row, home, "instruction file") for row in control.instructions]
    _check_parameters(control, home, templates)
    spellings = _check_observations(control, home, instructions)
    inputs = [_model_file(row, home) for row in control.templates]
    outputs = [_model_file(row, home) for row in control.instructions]
    _check_overwriting(control, inputs, outputs, {*templates, *instructions})
    commands, notes = _commands(control, home)

    folder = _folder(home, [*inputs, *outputs, *_beside(commands, home)])
    within = home.relative_to(folder).as_posix()
    if folder != home:
        commands = [f"cd {_quoted(within)} && {command}" for command in commands]
        notes.append(f"The model reaches above its folder, so each worker copies all of {folder}.")
    separators = {"separators": control.settings.separators} if control.settings.separators else {}
    keys = {
        **({"command": commands[0]} if len(commands) == 1 else {"commands": commands}),
        "folder": portable(os.path.relpath(folder, home)),
        "templates": {
            inside(f"{within}/{name}"): file for name, file in zip(inputs, templates, strict=True)
        },
        "outputs": [
            {"file": inside(f"{within}/{name}"), "instructions": file, **separators}
            for name, file in zip(outputs, instructions, strict=True)
        ],
    }
    return ModelTable(keys, spellings, notes)


def _pest_file(row: Row, home: Path, kind: str) -> str:
    name = row.text("pest_file")
    path = in_any_case(home, inside(name))
    if not os.path.isfile(path):  # noqa: PTH113  (is_file raises on a name that is too long)
        beside = [each.name for each in path.parent.glob("*")]
        raise row.error(
            f'there is no {kind} "{name}" in {home}. Paths are relative to the control file.'
            f"{suggestion(path.name, beside)}"
        )
    return portable(os.path.relpath(path, home))


def _model_file(row: Row, home: Path) -> str:
    """Its folders as the disk spells them, and its own name as the control file does."""
    name = inside(row.text("model_file"))
    if PureWindowsPath(name).anchor:
        raise row.error(
            f'"{row.text("model_file")}" is an absolute path, so the workers\' copies of the model '
            "would share it. Make it relative, here and in the model."
        )
    parent, _, last = name.rpartition("/")
    return inside(os.path.relpath(in_any_case(home, parent) / last, home))


def _check_parameters(control: ControlFile, home: Path, templates: list[str]) -> None:
    written = set()
    for name in dict.fromkeys(templates):
        with located(name):
            pieces = split_template(decode((home / name).read_bytes())[0])
            if pieces is None:
                raise StudyError(
                    'line 1: a template opens with "ptf" and a delimiter, as in "ptf ~". Add that, '
                    "or check NTPLFLE and the order of the names in the control file."
                )
            for slot in (piece for piece in pieces if isinstance(piece, Slot)):
                if slot.name.lower() not in control.parameters:
                    raise _unknown(slot.line, slot.name, "parameter", control.parameters)
                written.add(slot.name.lower())
    for name, parameter in control.parameters.items():
        if name not in written:
            raise parameter.row.error(
                f'the parameter "{name}" is in no template. Give it a field, or remove it.'
            )


def _check_observations(
    control: ControlFile, home: Path, instructions: list[str]
) -> dict[str, str]:
    spellings: dict[str, str] = {}
    read_by: dict[str, str] = {}
    for file in instructions:
        observations = load_instructions(home / file).observations
        with located(file):
            for name, line in observations.items():
                if name.lower() not in control.observations:
                    raise _unknown(line, name, "observation", control.observations)
                if name.lower() in read_by:
                    raise StudyError(
                        f'line {line}: "{name}" is already read by {read_by[name.lower()]}. '
                        "Rename one, or write dum."
                    )
                spellings[name.lower()], read_by[name.lower()] = name, file
    for name, observation in control.observations.items():
        if name not in spellings:
            raise observation.row.error(
                f'the observation "{name}" is in no instruction file. Read it in one, or remove it.'
            )
    return spellings


def _unknown(line: int, name: str, kind: str, known: Mapping[str, object]) -> StudyError:
    return StudyError(
        f'line {line}: "{name}" is not in the control file\'s "* {kind} data". Add it there, or '
        f"correct its name.{suggestion(name, known)}"
    )


def _check_overwriting(
    control: ControlFile, inputs: list[str], outputs: list[str], own: set[str]
) -> None:
    seen = set()
    for row, name in zip(control.templates, inputs, strict=True):
        if name.lower() in seen:
            raise row.error(f'two templates write "{name}". Remove one.')
        seen.add(name.lower())
    for row, name in zip(control.templates + control.instructions, inputs + outputs, strict=True):
        if name in own:
            raise row.error(f'"{name}" is a template or instruction file. Name the model\'s file.')


def _commands(control: ControlFile, home: Path) -> tuple[list[str], list[str]]:
    commands = [_command(line, home) for line in control.commands]
    if len(commands) > 1 and any(
        p.adjustable and p.command > 1 for p in control.parameters.values()
    ):
        return commands[:1], [
            "DERCOM marks the later commands as those for derivatives, so only the first runs."
        ]
    return commands, []


def _command(line: Line, home: Path) -> str:
    """Without quotes around the whole, unless they only protect blanks in a program's path."""
    text = unquoted(line.text)
    if text == line.text or text.startswith(line.text[0]):
        return text
    is_program = os.path.isfile(in_any_case(home, inside(text)))  # noqa: PTH113
    return line.text if is_program or line.text[0] in text else text


def _beside(commands: list[str], home: Path) -> list[str]:
    """What the commands' scripts use from above `home`. A copy of `home` alone would lack it."""
    found: list[str] = []
    for word in (word for command in commands for word in Line(0, command).words):
        for ending in ("", *_SCRIPTS):
            path = in_any_case(home, inside(word + ending))
            if path.suffix.lower() in _SCRIPTS and os.path.isfile(path):  # noqa: PTH113
                found += map(inside, _UPWARD.findall(decode(path.read_bytes())[0]))
    return [
        name
        for name in found
        if any(in_any_case(home, each).exists() for each in (name, name.rsplit(".exe", 1)[0]))
    ]


def _folder(home: Path, names: list[str]) -> Path:
    """The nearest folder that holds the control file and all the names."""
    return Path(os.path.commonpath([home, *(os.path.normpath((home / n).parent) for n in names)]))


def _quoted(name: str) -> str:
    return name if shlex.quote(name) == name else f'"{name}"'
