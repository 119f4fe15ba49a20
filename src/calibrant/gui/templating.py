"""Make templates of input files, and parameters of the numbers in them."""

import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from calibrant.formats.parameters import as_parameters
from calibrant.gui.document import Change, Document
from calibrant.gui.folder import holds, text_of, unused, within
from calibrant.gui.numbers import Token, lines_of, tokens_in
from calibrant.gui.toml_edits import Place
from calibrant.models.template import Template
from calibrant.problem.errors import StudyError
from calibrant.problem.parameter import Value
from calibrant.problem.space import RESERVED, Space

_PROGRAMS = {
    **dict.fromkeys((".cir", ".net", ".sp", ".spice"), "ngspice -b"),
    ".py": "{{python}}",
    ".r": "Rscript",
    ".jl": "julia",
    ".sh": "sh",
}
_OTHER_SYNTAX = re.compile(r"\A\ufeff?\s*[pj]tf\s+\S\s*$|@value\d+@", re.IGNORECASE | re.MULTILINE)


class Source:
    """A template as it was read. An edit to it is refused if the file has changed since."""

    def __init__(self, home: Path, name: str) -> None:
        self.path = within(home, name)
        self._text, self._encoding = text_of(self.path)
        self.lines = lines_of(self._text)
        self.is_foreign = bool(_OTHER_SYNTAX.search(self._text))

    def tokens_of(self, name: str) -> list[Token]:
        """The placeholders of a parameter."""
        found = (tokens_in(line, i) for i, line in enumerate(self.lines) if "{{" in line)
        return [token for tokens in found for token in tokens if token.name == name]

    def replaced(self, texts: Mapping[Token, str]) -> Change:
        """The change that puts other texts in place of tokens."""
        lines = list(self.lines)
        for token in sorted(texts, reverse=True):
            line = lines[token.line]
            lines[token.line] = line[: token.start] + texts[token] + line[token.end :]
        before, after = self._text.encode(self._encoding), "".join(lines).encode(self._encoding)
        return Change(self.path, before, after)


def add_input(document: Document, name: str) -> None:
    """Copy an input file as a template, and let the model get it under its own name."""
    path = within(document.home, name)
    text, encoding = text_of(path)
    template = unused(path.with_name(f"{path.name}.tpl"))
    literal = re.sub(r"\{\{(?=[ \t]*[^\W\d])", '{{"{{"}}', text)
    keys: dict[Place, Any] = {}
    if not document.table("model").keys() & {"command", "commands", "function"}:
        keys["model", "command"] = next(iter(commands_for(document.home, [name], [])), None)
    keys["model", "templates", name] = template.relative_to(document.home).as_posix()
    document.set(keys, Change(template, None, literal.encode(encoding)))
    template.chmod(path.stat().st_mode | 0o200)


def commands_for(home: Path, inputs: list[str], files: list[str]) -> list[str]:
    """Commands that might run these inputs, with the programs among `files`."""
    arguments = shlex.join(inputs)
    found = [
        f"{_PROGRAMS[suffix]} {shlex.quote(name)}"
        for name in inputs
        if (suffix := Path(name).suffix.lower()) in _PROGRAMS
    ]
    for name in (each for each in files if each not in inputs):
        suffix, program = Path(name).suffix.lower(), shlex.quote(f"./{name}")
        if suffix in (".py", ".r", ".jl", ".sh"):
            found.append(f"{_PROGRAMS[suffix]} {program} {arguments}".strip())
        elif suffix in ("", ".exe", ".bat") and os.access(home / name, os.X_OK):
            found.append(f"{program} {arguments}".strip())
    return found


def bounds_around(value: float) -> tuple[float, float]:
    """A first range: from half the value to twice it."""
    low, high = sorted(float(f"{value * factor:.3g}") for factor in (0.5, 2))
    return (low, high) if value else (0.0, 1.0)


def check_name(name: str, taken: Mapping[str, Any]) -> None:
    """Refuse what cannot name a new parameter."""
    if not name.isidentifier():
        raise StudyError("Use letters, digits and _, and begin with a letter.")
    if name in RESERVED or name in taken:
        raise StudyError(f'"{name}" is taken. Pick another name.')


def add_parameter(
    document: Document,
    source: Source,
    token: Token,
    name: str,
    keys: Mapping[str, Any] | None,
    *,
    keep_width: bool = False,
) -> None:
    """Put a parameter in place of a number. Without `keys` it is one that the study has."""
    if keys is not None:
        check_name(name, document.table("parameters"))
        as_parameters({name: keys})
    spec = ""
    if keep_width:
        token, spec = _with_room(source.lines[token.line], token, keys or {})
    change = source.replaced({token: f"{{{{{name}{spec}}}}}"})
    document.set({} if keys is None else {("parameters", name): keys}, change)


def remove_parameter(document: Document, name: str) -> None:
    """Remove a parameter, and write its start value wherever a template has it."""
    changes = []
    if (value := _start_of(document.get(("parameters", name)))) is not None:
        for source in (Source(document.home, file) for file in templates_of(document)):
            texts = {
                token: Template(token.text).fill({name: value}) for token in source.tokens_of(name)
            }
            changes.append(source.replaced(texts))
    document.set({("parameters", name): None}, *changes)


def templates_of(document: Document) -> list[str]:
    """The templates in the study's folder, of the model and of each experiment."""
    tables = [document.table("model", "templates")]
    tables += [document.table("experiments", n, "templates") for n in document.table("experiments")]
    names = dict.fromkeys(str(name) for table in tables for name in table.values())
    home = document.home
    return [name for name in names if holds(home, name) and (home / name).is_file()]


def _start_of(given: Any) -> Value | None:
    """What the model gets at the start; None if that follows from other parameters."""
    try:
        [parameter] = as_parameters({"": given}).values()
    except StudyError:
        return given.get("start") if isinstance(given, dict) else None
    value = parameter.value
    if parameter.free:
        space = Space({"own": parameter})
        value = (
            space.free_values(space.start)["own"] if parameter.start is None else parameter.start
        )
    return value if value is None or isinstance(value, bool) else parameter.for_model(value)


def _with_room(line: str, token: Token, keys: Mapping[str, Any]) -> tuple[Token, str]:
    """The number with all but one of the blanks before it, and a format of just that width."""
    blanks = token.start - len(line[: token.start].rstrip(" "))
    start = token.start - max(blanks - 1, 0)
    width = token.end - start
    ends = [keys.get(key, token.value) for key in ("min", "max")]
    if keys.get("integer"):
        specs = [f"{width}d"]
        ends = [round(end) for end in ends]
    elif re.search("[eEdD]", token.text):
        specs = [f"{width}.{digits}e" for digits in range(width, -1, -1)]
    else:
        specs = [f"{width}.{digits}f" for digits in range(width, -1, -1)]
    for spec in specs:
        if all(len(format(end, spec)) <= width for end in ends):
            return token._replace(start=start), f":{spec}"
    raise StudyError(f"The range does not fit into {width} characters. Narrow it.")
