"""Text with `{{name}}` placeholders: input files, arguments and file names."""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from calibrant.errors import KeyPath, OutputError, StudyError, listing, suggestion
from calibrant.problem.parameter import Value
from calibrant.tables import decode

# Other doubled braces, as in JSON or C, are left alone. {{"{{"}} writes a literal {{.
_PLACEHOLDER = re.compile(
    r"\{\{[ \t]*"
    r'(?:(?P<name>[^\W\d][\w.-]*)(?::(?P<spec>[^{}\r\n]*?))?|"(?P<text>\{\{)")'
    r"[ \t]*\}\}"
)


@dataclass(frozen=True)
class Placeholder:
    """One `{{name:spec}}` and the line on which it stands."""

    name: str
    spec: str
    line: int

    def write(self, value: Value) -> str:
        """The value as text; with no format, in as many digits as give it back exactly."""
        if isinstance(value, bool):
            value = "true" if value else "false"
        return format(value, self.spec) if self.spec else str(value)


Parts: TypeAlias = list[str | Placeholder]


def _parse(text: str) -> Parts:
    parts: Parts = []
    end, line = 0, 1
    for match in _PLACEHOLDER.finditer(text):
        before = text[end : match.start()]
        line += before.count("\n")
        parts += [before, match["text"] or Placeholder(match["name"], match["spec"] or "", line)]
        end = match.end()
    return [*parts, text[end:]]


class Template:
    """A text in which placeholders are filled in, once: what they write is not read again."""

    def __init__(self, text: str, parts: Parts | None = None) -> None:
        self.text = text
        self.parts = _parse(text) if parts is None else parts
        self.placeholders = [part for part in self.parts if isinstance(part, Placeholder)]

    def fill(self, values: Mapping[str, Value]) -> str:
        """The text with each placeholder replaced by its value."""
        return "".join(p if isinstance(p, str) else p.write(values[p.name]) for p in self.parts)

    def check(self, examples: Mapping[str, Value], place: Callable[[int], KeyPath | str]) -> None:
        """Refuse a placeholder with no parameter, or a format that does not suit its value."""
        for each in self.placeholders:
            if each.name not in examples:
                raise StudyError(
                    f"{{{{{each.name}}}}} is not a parameter. Add it under "
                    f"[parameters], or use one of: {listing(examples)}."
                    f"{suggestion(each.name, examples)}",
                    at=place(each.line),
                )
            try:
                each.write(examples[each.name])
            except OutputError as error:
                raise StudyError(str(error), at=place(each.line)) from None
            except (ValueError, OverflowError) as error:
                raise StudyError(
                    f"{{{{{each.name}:{each.spec}}}}} cannot write "
                    f"{examples[each.name]!r}: {error}. Use a Python format such as "
                    f"{_python_format(each.spec)}.",
                    at=place(each.line),
                ) from None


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

    def __init__(self, path: Path, parse: Callable[[str], Parts | None] = _parse) -> None:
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
    """Take the blanks out of `{{ name }}`, so that a command can be split at blanks."""
    return _PLACEHOLDER.sub(lambda match: "{{" + match[0][2:-2].strip() + "}}", text)


def fill_experiment(text: str, experiment: str) -> str:
    """Fill in `{{experiment}}` alone, in a name that is needed before any run."""
    return _PLACEHOLDER.sub(lambda m: experiment if m["name"] == "experiment" else m[0], text)


class Rounding:
    """How the formats of some placeholders round the values that pass through them."""

    def __init__(self, placeholders: Iterable[Placeholder]) -> None:
        formats: dict[str, dict[str, Placeholder]] = {}
        for each in placeholders:
            formats.setdefault(each.name, {})[each.spec] = each
        self._lossy = {name: list(by.values()) for name, by in formats.items() if "" not in by}

    def __bool__(self) -> bool:
        return bool(self._lossy)

    def __call__(self, values: Mapping[str, Value]) -> dict[str, Value]:
        """The values that are changed, each by the finest of its formats."""
        changed: dict[str, Value] = {}
        for name, placeholders in self._lossy.items():
            value = values.get(name)
            if isinstance(value, float):
                written = [_read_back(each, value) for each in placeholders]
                nearest = min((abs(number - value), number) for number in written)[1]
                if nearest != value:
                    changed[name] = nearest
        return changed


def _read_back(placeholder: Placeholder, value: float) -> float:
    with contextlib.suppress(ValueError, OutputError):  # what cannot be written fails its run
        return float(placeholder.write(value))
    return value
