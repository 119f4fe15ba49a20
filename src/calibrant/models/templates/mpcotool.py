"""MPCOTool's templates: `@variableK@` is the name of the K-th parameter, `@valueK@` its value."""

from collections.abc import Mapping
from dataclasses import dataclass

from calibrant.models.templates.template import Parts, Placeholder
from calibrant.problem.parameter import Parameter, Value
from calibrant.problem.space import RESERVED


@dataclass(frozen=True)
class Tag(Placeholder):
    """One `@valueK@`. Its `spec` is a format of C's printf."""

    def write(self, value: Value) -> str:
        if isinstance(value, str):
            return value
        return self.spec % value if self.spec else super().write(value)


def parse_tags(text: str, parameters: Mapping[str, Parameter]) -> Parts | None:
    """The parts of a text, or None if it has no tag of any parameter.

    Constants that are text are not counted: they are file names and the like, never variables.
    """
    if "@va" not in text:
        return None
    counted = [name for name, each in parameters.items() if not isinstance(each.value, str)]
    parts: Parts = [text]
    for k, name in enumerate(counted, 1):
        decimals, given = parameters[name].decimals, parameters[name].format
        spec = given or ("" if decimals is None else f"%.{decimals}f")
        written = _original(name, counted[: k - 1])
        parts = [p.replace(f"@variable{k}@", written) if isinstance(p, str) else p for p in parts]
        parts = _split(parts, f"@value{k}@", name, spec)
    return None if parts == [text] else parts


def _original(name: str, earlier: list[str]) -> str:
    """A variable whose name is reserved or repeated is a parameter with underscores added."""
    while name.endswith("_") and name[:-1] in (*RESERVED, *earlier):
        name = name[:-1]
    return name


def _split(parts: Parts, tag: str, name: str, spec: str) -> Parts:
    found: Parts = []
    line = 1
    for part in parts:
        if not isinstance(part, str):
            found.append(part)
            continue
        for i, piece in enumerate(part.split(tag)):
            found += [Tag(name, spec, line), piece] if i else [piece]
            line += piece.count("\n")
    return found
