"""An input's XML or JSON as elements whose attributes know their lines."""

import json
import json.scanner
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from xml.parsers import expat

from calibrant.errors import StudyError, suggestion

_ROOTS = ("optimize", "calibrate")
_CHILDREN = ("experiment", "variable")
_ATTRIBUTE = re.compile(rb"""\s+([^\s=/>]+)\s*=\s*("[^"]*"|'[^']*')""")
_ENTITY = re.compile(rb"&(?!#|(?:amp|lt|gt|quot|apos);)")
_NO_ENTITIES = "XML entities are not expanded. Write the text itself where one is used."


class Attribute(NamedTuple):
    """A setting as the file spells it."""

    key: str
    text: str
    line: int


@dataclass
class Element:
    """The root, an experiment or a variable."""

    tag: str
    line: int
    attributes: dict[str, Attribute]
    children: list["Element"] = field(default_factory=list)


def read_document(text: str) -> Element:
    """The root, from whichever of the two forms the text has."""
    if text.lstrip().startswith("<"):
        return _from_xml(text)
    if text.lstrip().startswith(("{", "[")):
        return _from_json(text)
    raise StudyError(
        "line 1: this is neither XML nor JSON. An MPCOTool input opens with <optimize ...> or {."
    )


def _from_xml(text: str) -> Element:
    data = text.lstrip().encode()
    skipped = text[: len(text) - len(text.lstrip())].count("\n")
    parser = expat.ParserCreate("utf-8")
    roots: list[Element] = []
    open_elements: list[Element] = []

    def here() -> int:
        return skipped + parser.CurrentLineNumber

    def start(tag: str, values: dict[str, str]) -> None:
        _check_tag(tag, open_elements, here())
        lines = _attribute_lines(data, parser.CurrentByteIndex + len(f"<{tag}"), here())
        attributes = {k: Attribute(k, v, lines.get(k, here())) for k, v in values.items()}
        element = Element(tag, here(), attributes)
        (open_elements[-1].children if open_elements else roots).append(element)
        open_elements.append(element)

    def refuse_entity(*_: object) -> None:
        raise StudyError(f"{_NO_ENTITIES}", line=here())

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_elements.pop()
    # With no declaration allowed there is nothing to expand, and expat itself opens no file.
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        line = skipped + error.lineno
        raise StudyError(
            f"not valid XML: {expat.ErrorString(error.code)}. Close every element, "
            f"put each value in straight quotes, and write & as &amp;.{_quoted(text, line)}",
            line=line,
        ) from None
    return roots[0]


def _check_tag(tag: str, above: list[Element], line: int) -> None:
    if len(above) > 1:
        raise StudyError(f"<{tag}> is inside <{above[-1].tag}>. End that one with />.", line=line)
    known = _CHILDREN if above else _ROOTS
    if tag not in known:
        raise StudyError(
            f"an MPCOTool input has <{known[0]}> or <{known[1]}> here, not <{tag}>."
            f"{suggestion(tag, known)}",
            line=line,
        )


def _attribute_lines(data: bytes, position: int, line: int) -> dict[str, int]:
    """Expat tells only where a tag begins, and one tag may run over many lines."""
    lines = {}
    while match := _ATTRIBUTE.match(data, position):
        own = lines[match[1].decode()] = line + data.count(b"\n", position, match.start(1))
        if _ENTITY.search(match[2]):  # after an external DTD, expat would drop it in silence
            raise StudyError(f"{_NO_ENTITIES}", line=own)
        line, position = line + match[0].count(b"\n"), match.end()
    return lines


class _Object(NamedTuple):
    line: int
    members: dict[str, tuple[Any, int]]


def _from_json(text: str) -> Element:
    def line_at(position: int) -> int:
        return text.count("\n", 0, position) + 1

    def parse_object(
        opening: tuple[str, int], strict: bool, scan: Callable[[str, int], Any], *_: object
    ) -> tuple[_Object, int]:
        def scan_with_line(whole: str, position: int) -> tuple[tuple[Any, int], int]:
            value, end = scan(whole, position)
            return (value, line_at(position)), end

        members, end = plain_object(opening, strict, scan_with_line, None, None)
        return _Object(line_at(opening[1]), members), end

    # Only the scanner written in Python tells where each value stands.
    decoder: Any = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    plain_object, decoder.parse_object = decoder.parse_object, parse_object
    decoder.scan_once = json.scanner.py_make_scanner(decoder)  # type: ignore[attr-defined]
    try:
        top = decoder.decode(text)
    except json.JSONDecodeError as error:
        raise StudyError(
            f"not valid JSON: {error.msg}. Use straight double quotes, and "
            f"commas only between items.{_quoted(text, error.lineno)}",
            line=error.lineno,
        ) from None
    except RecursionError:
        raise StudyError("line 1: this JSON is nested too deeply for an MPCOTool input.") from None
    if not isinstance(top, _Object):
        raise StudyError("line 1: an MPCOTool input is one JSON object, in { }, not a list.")
    root = _as_element("optimize", top)
    for tag in _CHILDREN:
        items, line = top.members.get(f"{tag}s", ([], top.line))
        if not (isinstance(items, list) and all(isinstance(item, _Object) for item in items)):
            raise StudyError(f'"{tag}s" must be a list of objects: [{{ ... }}].', line=line)
        root.attributes.pop(f"{tag}s", None)
        root.children += [_as_element(tag, item) for item in items]
    return root


def _as_element(tag: str, given: _Object) -> Element:
    """A list, an object or a truth value becomes a text that no number or keyword equals."""
    attributes = {
        key: Attribute(key, value if isinstance(value, str) else f"<{type(value).__name__}>", line)
        for key, (value, line) in given.members.items()
        if value is not None
    }
    return Element(tag, given.line, attributes)


def _quoted(text: str, line: int) -> str:
    shown = "".join(text.split("\n")[line - 1 : line]).strip()[:200]
    return f"\n  {shown}" if shown else ""
