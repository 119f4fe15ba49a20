"""Tell placeholders from the doubled braces of other languages, such as C's `{{1, 2}, {3, 4}}`.

Whatever stands between `{{` and `}}` on one line is a placeholder, unless it is plainly data or
another language's code. Even then it is a malformed placeholder if it names a parameter.
"""

import re
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

ESCAPE = '{{"{{"}}'
"""Writes a literal `{{`."""

_BRACES = re.compile(r'\{\{[ \t]*(?:"\{\{"[ \t]*|(?P<body>[^{}\r\n]*+))\}\}')
_QUOTED = re.compile(r""""[^"]*"|'[^']*'""")
_NESTED = re.compile(rf"{_QUOTED.pattern}|`[^`]*`|\([^()\[\]]*\)|\[[^()\[\]]*\]")
# A lone number or text, as in {{0}}; or a list, a statement or a variable of a shell or of TeX.
_FOREIGN = re.compile(r"[-+]?\.?\d[\d.]*(?:[eE][-+]?\d+)?[fFuUlL]*|\0+|.*[,;$\\].*")
_UNCLOSED = re.compile(r"\{\{(?!\{)\s*(?P<body>[^{}\r\n]*)\}{0,2}")
_UNOPENED = re.compile(r"(?<![\w$^}\]])(?:\{[ \t]+)?\{(?P<body>[^{}\r\n]*)\}(?:\}|[ \t]+\})")
_NAME = re.compile(r"(?<![\w.\\])[^\W\d]\w*")
_MASK = re.compile("\0(\\d+)\0")


class Braces(NamedTuple):
    """A placeholder's place in a text, and its two halves. `formula` is None for the escape."""

    start: int
    end: int
    formula: str | None
    spec: str = ""


def find_placeholders(text: str) -> Iterator[Braces]:
    """The placeholders and escapes of a text, in order. A formula may still be malformed."""
    for match in _BRACES.finditer(text):
        if match["body"] is None:
            yield Braces(*match.span(), None)
            continue
        body = match["body"].rstrip(" \t")
        outer = _outer(body).partition(":")[0]
        formula, spec = body[: len(outer)].strip(), body[len(outer) + 1 :]
        is_empty_initialiser = not body and text[match.end() : match.end() + 1] in (";", ",", ")")
        is_foreign = _FOREIGN.fullmatch(outer.strip()) and formula[0] not in "`(["
        if not (is_foreign or is_empty_initialiser):
            yield Braces(*match.span(), formula, spec)


def stray_placeholder(text: str, known: Collection[str]) -> re.Match[str] | None:
    """Braces round a `known` name, in text that has no well-delimited placeholder."""
    for match in _UNCLOSED.finditer(text):
        if any(name in known for name in _NAME.findall(_QUOTED.sub("", match["body"]))):
            return match
    for match in _UNOPENED.finditer(text) if "}" in text else ():
        name, colon, spec = match["body"].strip().partition(":")
        is_paired = match[0].endswith("}}") or match[0].count("{") == 2
        is_format = not colon or re.fullmatch(r"[-+<>\d.]*[deEfgG]", spec)
        line = text[text.rfind("\n", 0, match.start()) + 1 : match.start()]
        if name in known and is_paired and is_format and line.count("{") <= line.count("}"):
            return match
    return None


def substituted(text: str, replace: Callable[[Braces], str]) -> str:
    """The text with something else in the place of each placeholder."""
    pieces, end = [], 0
    for each in find_placeholders(text):
        pieces += [text[end : each.start], replace(each)]
        end = each.end
    return "".join([*pieces, text[end:]])


def masked(text: str) -> tuple[str, Callable[[str], str]]:
    """The text with an inert word for each placeholder, and a function that puts them back.

    A command can then be split at blanks and quotes, though its expressions hold some.
    """
    hidden: list[str] = []

    def hide(each: Braces) -> str:
        hidden.append(text[each.start : each.end])
        return f"\0{len(hidden) - 1}\0"

    return substituted(text, hide), lambda part: _MASK.sub(lambda m: hidden[int(m[1])], part)


def with_name_replaced(placeholder: str, name: str, new: str) -> str:
    """One placeholder's text, with something else wherever its formula has this name."""
    each = next(find_placeholders(placeholder), None)
    if each is None or not each.formula:
        return placeholder
    pattern = rf"{_QUOTED.pattern}|(?<![\w.])({re.escape(name)})(?![\w.]|\s*\()"
    formula = re.sub(pattern, lambda match: new if match[1] else match[0], each.formula)
    return placeholder.replace(each.formula, formula, 1)


def escaped(text: str) -> str:
    """A template that writes this very text."""

    def escape(match: re.Match[str]) -> str:
        closed = _BRACES.match(text, match.start())
        is_claimed = closed and any(find_placeholders(closed[0]))
        return ESCAPE if is_claimed or _NAME.search(match[1]) else "{{"

    return re.sub(r"\{\{(?!\{)(?=([^{}\r\n]*))", escape, text)


def _outer(body: str) -> str:
    """The body with all that is quoted or bracketed blanked out by NULs."""
    while (flat := _NESTED.sub(lambda match: "\0" * len(match[0]), body)) != body:
        body = flat
    return body
