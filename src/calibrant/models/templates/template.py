"""Text with `{{name}}` and `{{expression}}` placeholders: input files, arguments and file names."""

import functools
import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from calibrant.errors import KeyPath, OutputError, StudyError, listing, located, suggestion
from calibrant.models.templates.braces import (
    ESCAPE,
    Braces,
    find_placeholders,
    stray_placeholder,
    substituted,
)
from calibrant.problem.expression import Expression
from calibrant.problem.parameter import Value
from calibrant.tables import decode

_SPEC = re.compile(r"(?P<pad>(?:.?[<>=^])?[-+ ]?z?#?0?)(?P<width>\d*)[,_]?(?:\.(?P<digits>\d+))?.?")
# YAML 1.1 takes 2e-05 for text, and Fortran's E format would put in a point of its own.
_POINTLESS = re.compile(r"(?<![\d.])(\d+)(?=[eE][-+]\d)")
_LONE_LF = re.compile(r"(?<!\r)\n")
_IF_LITERAL = f"If the braces belong to the file, write {ESCAPE} for the opening two."

_expression = functools.lru_cache(maxsize=None)(Expression)


@dataclass(frozen=True)
class Placeholder:
    """One `{{name:spec}}` and the line on which it stands.

    A `name` that no value has is an expression, so `a-b` is a parameter if there is such a one.
    """

    name: str
    spec: str
    line: int

    def __str__(self) -> str:
        return "{{" + self.name + (f":{self.spec}" if self.spec else "") + "}}"

    def uses(self, known: Collection[str]) -> set[str]:
        """The names of the values that it writes, or computes with."""
        if self.name in known or self.name.isidentifier():
            return {self.name}
        try:
            return set(_expression(self.name).names)
        except StudyError:  # `Template.check` says where it stands
            return set()

    def value(self, values: Mapping[str, Value]) -> Value:
        """What it stands for."""
        if self.name in values:
            return values[self.name]
        value: Value = _expression(self.name)(values)
        if isinstance(value, float) and not math.isfinite(value):
            given = listing(f"{name} = {values[name]!r}" for name in self.uses(()) & values.keys())
            raise OutputError(f"{self} has no finite value for {given or 'any run'}.")
        return value

    def fill(self, values: Mapping[str, Value]) -> str:
        """The text that takes its place."""
        value: Any = self.value(values)
        return self.write_array(value) if isinstance(value, np.ndarray) else self.write(value)

    def write_array(self, array: NDArray[Any], separator: str | None = None) -> str:
        """An array, a row a line. Blanks part its cells, unless the format has a width."""
        if separator is None:
            separator = "" if _field_width(self.spec) else " "
        write = self.write if self.spec or array.dtype.kind == "b" else repr
        rows = array.reshape(-1, array.shape[-1]).tolist()
        text = "\n".join(separator.join(map(write, row)) for row in rows)
        return text if self.spec or "e" not in text else _POINTLESS.sub(r"\1.0", text)

    def write(self, value: Value) -> str:
        """The value as text; with no format, in as many digits as give it back exactly."""
        if isinstance(value, bool):
            value = "true" if value else "false"
        text = format(value, self.spec) if self.spec else str(value)
        width = _field_width(self.spec)
        if width and len(text) > width and self.name != "run":  # {{run:03d}} pads a counter
            raise OutputError(
                f'{self} writes "{text}", which does not fit in {width} characters and would shift '
                "what follows it. Widen the format, give fewer decimals, or leave out the width "
                "if the columns are not fixed."
            )
        return _with_point(text, width) if isinstance(value, float) else text


@functools.cache
def _field_width(spec: str) -> int:
    """The width of a format, or 0 if it has none. One like 1.4f, which nothing fits, means none."""
    match = _SPEC.fullmatch(spec)
    width = int(match["width"] or 0) if match else 0
    return width if match and width > int(match["digits"] or 0) else 0


def _with_point(text: str, width: int) -> str:
    """2e-05 as 2.0e-05, unless the field has no room for it."""
    if "." in text or (pointed := _POINTLESS.sub(r"\1.0", text)) == text:
        return text
    if not width:
        return pointed
    fitted = pointed.removeprefix("  ") if text.startswith("  ") else pointed.removesuffix("  ")
    return fitted if len(fitted) == width else text


Parts: TypeAlias = list[str | Placeholder]


def _parse(text: str) -> Parts:
    parts: Parts = []
    end, line = 0, 1
    for each in find_placeholders(text):
        before = text[end : each.start]
        line += before.count("\n")
        own = "{{" if each.formula is None else Placeholder(each.formula, each.spec, line)
        parts += [before, own]
        end = each.end
    return [*parts, text[end:]]


class Template:
    """A text in which placeholders are filled in, once: what they write is not read again."""

    def __init__(self, text: str, parts: Parts | None = None) -> None:
        self.text = text
        self._has_braces_syntax = parts is None
        self._has_crlf = parts is None and "\r\n" in text
        self.parts = _parse(text) if parts is None else parts
        self.placeholders = [part for part in self.parts if isinstance(part, Placeholder)]

    def fill(self, values: Mapping[str, Value]) -> str:
        """The text with each placeholder replaced by its value."""
        if self._has_crlf:  # so that the rows of an array end as the other lines do
            return "".join(
                p if isinstance(p, str) else _LONE_LF.sub("\r\n", p.fill(values))
                for p in self.parts
            )
        return "".join(p if isinstance(p, str) else p.fill(values) for p in self.parts)

    def check(self, examples: Mapping[str, Value], place: Callable[[int], KeyPath | str]) -> None:
        """Refuse a malformed placeholder, an unknown name, or a format that does not suit."""
        line = 1
        for part in self.parts:
            if isinstance(part, Placeholder):
                with located(place(part.line)):
                    _check_placeholder(part, examples)
                continue
            if self._has_braces_syntax and (stray := stray_placeholder(part, examples)):
                raise StudyError(
                    f"{' '.join(stray[0].split())[:60]} is not a whole placeholder. Write one as "
                    f"{{{{name}}}} or {{{{2 * name:8.3f}}}}, on one line. {_IF_LITERAL}",
                    at=place(line + part.count("\n", 0, stray.start())),
                )
            line += part.count("\n")


def _check_placeholder(each: Placeholder, examples: Mapping[str, Value]) -> None:
    if each.name not in examples:
        _check_formula(each, examples)
    try:
        value = each.value(examples)
    except OutputError:  # as log(k) has none at k = 0; that fails only the runs that are there
        return
    try:
        each.fill(examples)
    except OutputError as error:
        raise StudyError(str(error)) from None
    except (ValueError, OverflowError) as error:
        shown = "its array" if np.ndim(value) else repr(value)
        raise StudyError(
            f"{each} cannot write {shown}: {error}. Use a Python format such as "
            f"{_python_format(each.spec)}."
        ) from None


def _check_formula(each: Placeholder, known: Mapping[str, Value]) -> None:
    is_name = re.fullmatch(r"[^\W\d][\w.-]*", each.name)
    if is_name and not (each.uses(()) & known.keys() or each.name == "pi"):
        raise StudyError(
            f"{{{{{each.name}}}}} is not a parameter. Add it under [parameters], or use one of: "
            f"{listing(known)}.{suggestion(each.name, known)}"
        )
    if not each.name:
        raise StudyError(f"{each} is empty. Put a parameter's name in it. {_IF_LITERAL}")
    try:
        expression = _expression(each.name)
    except StudyError as error:
        raise StudyError(f"{each} is not a placeholder: {error} {_IF_LITERAL}") from None
    expression.check_names(known)


def _python_format(spec: str) -> str:
    """Python's for a format of Fortran's or C's, or else examples."""
    if fortran := re.fullmatch(r"(F|ES?|D|I)(\d+(?:\.\d+)?)", spec, re.IGNORECASE):
        return fortran[2] + {"F": "f", "I": "d"}.get(fortran[1].upper(), "E")
    printf = re.fullmatch(r"%([\d.]*[efg])", spec)
    return printf[1] if printf else ".4e or 10.3f"


class TemplateFile(Template):
    """A template whose encoding, line ends and permissions pass to the file that it writes.

    `parse` reads another tool's syntax; it gives None for a text that is not in it.
    """

    def __init__(self, path: Path, parse: Callable[[str], Parts | None] = lambda _: None) -> None:
        self.path = path
        text, self._encoding = decode(path.read_bytes())
        self._mode = path.stat().st_mode
        super().__init__(text, parse(text))
        self.lines: list[int] = []  # of the file that it writes, which may lack a header
        line = 1
        for part in self.parts:
            if isinstance(part, str):
                line += part.count("\n")
            elif self.lines[-1:] != [line]:
                self.lines.append(line)

    def write(self, values: Mapping[str, Value], to: Path) -> None:
        """Fill in the values and save the result."""
        try:
            with located(self.path.name):
                data = self.fill(values).encode(self._encoding)
        except UnicodeEncodeError as error:
            raise StudyError(
                f"{self.path.name} is in {self._encoding}, which cannot hold "
                f'"{error.object[error.start : error.end]}". Save the template as UTF-8.'
            ) from None
        to.write_bytes(data)
        if self._mode & 0o100:
            to.chmod(self._mode | 0o200)


def unpadded(text: str) -> str:
    """Take out of each placeholder the blanks that mean nothing, so that it stays one word."""

    def tight(each: Braces) -> str:
        if each.formula is None:
            return ESCAPE
        formula = re.sub(r"""("[^"]*"|'[^']*'|`[^`]*`)|(?<!\w)\s+|\s+(?!\w)""", r"\1", each.formula)
        return str(Placeholder(formula, each.spec, 0))

    return substituted(text, tight)


def fill_experiment(text: str, experiment: str) -> str:
    """Fill in `{{experiment}}` alone, in a name that is needed before any run."""
    return substituted(
        text, lambda b: experiment if b.formula == "experiment" else text[b.start : b.end]
    )
