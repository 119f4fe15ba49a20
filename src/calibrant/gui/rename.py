"""Give a parameter, a target or an experiment another name, wherever the study uses it."""

import keyword
import re
import tomllib
from collections.abc import Iterator
from typing import Any

import tomlkit

from calibrant.errors import KeyPath, StudyError
from calibrant.formats.targets import has_column
from calibrant.gui.document import Document
from calibrant.gui.template_edits import check_name, check_unused, rewritten
from calibrant.models.templates.braces import with_name_replaced

_MARK = "CalibrantRenames"
# The keys of a stage, and of an experiment, that are tables by name.
_IN_STAGES = {"parameters": ("constants", "points", "bits"), "targets": ("discrepancy",)}
_IN_EXPERIMENTS = {"parameters": "constants", "targets": "observed"}


def rename(document: Document, table: str, old: str, new: str) -> None:
    """Rename an entry of a top-level table. Nothing else in the file moves or changes."""
    if new == old:
        return
    _check(document, table, new)
    text = document.text
    for match in reversed(list(re.finditer(rf"(?<!\w){re.escape(old)}(?!\w)", text))):
        before, after = text[: match.start()], text[match.end() :]
        if written := _in_place_of(document, table, old, new, before, after):
            text = before + written + after
    if old in tomllib.loads(text)[table]:
        raise StudyError(f'"{old}" is written with escapes. Rename it under File.')
    changes = []
    if table == "parameters":
        changes = rewritten(
            document, old, lambda placeholder: with_name_replaced(placeholder, old, new)
        )
    document.write(text, *changes)


def _check(document: Document, table: str, new: str) -> None:
    taken = dict(document.table(table))
    if table == "parameters":
        for experiment in document.table("experiments"):
            taken |= document.table("experiments", experiment, "constants")
        check_name(new, taken)
    elif not new.isprintable() or not re.fullmatch(r"""[^"'\\]+""", new):
        raise StudyError("Give it a name, without quotes or backslashes.")
    else:
        check_unused(new, taken)


def _in_place_of(
    document: Document, table: str, old: str, new: str, before: str, after: str
) -> str | None:
    """What to write for the word between two texts; None if it means something else there.

    The file is read with a mark in the word's place, which shows what it is a part of.
    """
    try:
        place, value = next(_marked(tomllib.loads(before + _MARK + after), ()))
    except (tomllib.TOMLDecodeError, StopIteration):  # a word of TOML's own, or in a comment
        return None
    if place[0] == "method":
        place = tuple(step for step in place if not isinstance(step, int))
        if value == _MARK:
            return new if place == ("method", table) else None
    if value is None:
        is_quoted = before.endswith(("'", '"'))
        key = new if is_quoted else tomlkit.key(new).as_string()
        return key if _is_name(table, place) else None
    if table != "parameters":
        return None
    if re.search(rf"\{{\{{[^{{}}:\"']*{_MARK}(?!\s*\()[^{{}}]*\}}", value):
        return new
    if place[0::2] == ("targets", "sigma"):
        return new if value == _MARK and not _is_column(document, place[1], old) else None
    return _in_expression(value, new) if _is_expression(place) else None


def _marked(node: Any, place: KeyPath) -> Iterator[tuple[KeyPath, str | None]]:
    """The place of the mark, with the text that holds it, or None if a key does."""
    if isinstance(node, str) and _MARK in node:
        yield place, node
    elif isinstance(node, dict | list):
        for step, inner in node.items() if isinstance(node, dict) else enumerate(node):
            if _MARK in str(step):
                yield (*place, step), None
            yield from _marked(inner, (*place, step))


def _is_name(table: str, place: KeyPath) -> bool:
    match place:
        case (top, name):
            return (top, name) == (table, _MARK)
        case ("experiments", _, key, name):
            return (key, name) == (_IN_EXPERIMENTS.get(table), _MARK)
        case ("method", key, name):
            return key in _IN_STAGES.get(table, ()) and name == _MARK
    return False


def _is_expression(place: KeyPath) -> bool:
    match place:
        case ("constraints", _) | ("parameters" | "penalties", _, "expression"):
            return True
        case ("targets", _, "likelihood", key):
            return key != "name"
    return False


def _in_expression(expression: str, new: str) -> str | None:
    without_texts = re.sub(r""""[^"]*"|'[^']*'""", "", expression)
    if f"`{_MARK}`" in without_texts:
        return new
    if re.search(rf"{_MARK}(?!\s*\()", re.sub(r"`[^`]*`", "", without_texts)):
        return f"`{new}`" if keyword.iskeyword(new) else new
    return None


def _is_column(document: Document, target: str | int, name: str) -> bool:
    """Whether a target's `sigma` means a column of its observations, and not the parameter."""
    own = document.table("targets", target)
    observed = {
        label: given
        for label in document.table("experiments") or [""]
        if (given := document.get(("experiments", label, "observed", target), own.get("observed")))
    }
    return bool(observed) and "likelihood" not in own and has_column(observed, name, document.home)
