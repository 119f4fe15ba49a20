"""A control file cut into its sections, without comments."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from calibrant.errors import StudyError

_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|'[^']*'|(?<=\S)#|[^#])*""")
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|(\S+)""")
_OPTION = re.compile(r"""(\w+)\s*\(((?:"[^"]*"|'[^']*'|[^)])*)\)""")


class Line(NamedTuple):
    """A line that is neither blank nor a comment."""

    number: int
    text: str

    @property
    def words(self) -> list[str]:
        """Its blank-separated values, without their quotes."""
        if '"' not in self.text and "'" not in self.text:
            return self.text.split()
        return ["".join(groups) for groups in _WORD.findall(self.text)]


@dataclass(frozen=True)
class Section:
    """The lines under one `* name`, which stands on line `number`."""

    name: str
    number: int
    lines: list[Line] = field(default_factory=list)


@dataclass(frozen=True)
class ControlSections:
    """Each section by its name, and each `++` option of PEST++ with its value."""

    by_name: dict[str, Section]
    options: dict[str, Line]

    def lines(self, name: str) -> list[Line]:
        """Those of a section, which may be absent."""
        return self.by_name[name].lines if name in self.by_name else []


def split_sections(text: str) -> ControlSections:
    """The sections of a control file's text."""
    lines = (_line(number, each) for number, each in enumerate(text.split("\n"), 1))
    first, *rest = [line for line in lines if line.text] or [Line(1, "")]
    if first.text.lower().split()[:1] != ["pcf"]:
        raise StudyError('a PEST control file opens with "pcf". Add that.', line=first.number)
    found, section = ControlSections({}, {}), None
    for line in rest:
        if line.text.startswith("++"):
            is_comment = line.text[2:].lstrip().startswith("#")
            for key, value in () if is_comment else _OPTION.findall(line.text):
                found.options[key.lower()] = Line(line.number, unquoted(value.strip()))
        elif line.text.startswith("*"):
            name = " ".join(line.text[1:].lower().split())
            section = found.by_name.setdefault(name, Section(name, line.number))
        elif section is None:
            raise StudyError(
                'this belongs to no section. Put "* control data" above it.', line=line.number
            )
        else:
            section.lines.append(line)
    return found


def unquoted(text: str) -> str:
    """Text without the pair of quotes around it, if it has one."""
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


def _line(number: int, text: str) -> Line:
    if "#" in text and (match := _BEFORE_COMMENT.match(text)):
        text = match[0]
    return Line(number, text.strip().strip("\x1a"))
