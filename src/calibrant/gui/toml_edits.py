"""Change one key of a study file, and leave its comments, order and spelling as they are."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import tomlkit
from tomlkit.items import AoT, Array, InlineTable, Item, Table

from calibrant.errors import KeyPath
from calibrant.formats.schema import StudyFile
from calibrant.formats.toml_writer import to_toml

_WITH_HEADERS = ("targets", "experiments")
_ABOVE_HEADER = re.compile(r"(?<=\n)((?:[ \t]*#.*\n)+)([ \t]*\[.*)")
_MARK = "#calibrant-comment-"


def with_value(text: str, place: KeyPath, value: Any) -> str:
    """The text with a key set, and the tables above it made. None removes the key."""
    return _edited(text, lambda document: _put(document, place, 0, value))


def with_stages(text: str, order: Sequence[int | Mapping[str, Any]]) -> str:
    """The text with these stages: each the index of one that it has, or the keys of a new one."""

    def arrange(document: Any) -> None:
        old = document.get("method", {})
        stages = list(old) if isinstance(old, list) else [old]
        tables = [_as_table(stages[each] if isinstance(each, int) else each) for each in order]
        document["method"] = tables[0] if len(tables) == 1 else AoT(tables, parsed=True)

    return _edited(text, arrange)


def _edited(text: str, edit: Callable[[Any], None]) -> str:
    """tomlkit counts the comment above a header to the table before, where a new key would part
    the two. So for the time of the edit such a comment is a mark on the header's own line.
    """
    comments: list[str] = []

    def lift(match: re.Match[str]) -> str:
        comments.append(match[1])
        return f"{match[2]}{_MARK}{len(comments) - 1}"

    document = tomlkit.parse(_ABOVE_HEADER.sub(lift, text))
    edit(document)
    edited = re.sub(
        rf"(?m)^(.*){_MARK}(\d+)$", lambda m: comments[int(m[2])] + m[1], tomlkit.dumps(document)
    )
    if not text.endswith("\n\n"):
        edited = edited.rstrip("\n") + "\n"
    return edited if text.startswith("\n") else edited.lstrip("\n")


def _put(node: Any, place: KeyPath, depth: int, value: Any) -> None:
    key, is_last = place[depth], depth == len(place) - 1
    old: Any = node[key] if isinstance(key, int) or key in node else None
    if is_last and value is None:
        if old is not None:
            del node[key]
    elif is_last and _has_lines(old) and isinstance(value, Mapping):
        for name in [*old.keys() - value.keys(), *value]:
            if name not in old or old[name] != value.get(name):
                _put(old, (*place, name), depth + 1, value.get(name))
    elif not is_last and (_has_lines(old) or isinstance(old, AoT | Array)):
        _put(old, place, depth + 1, value)
    elif old is not None or value is not None:
        new = _merged(old, place[depth + 1 :], value)
        node[key] = _item(new, place[: depth + 1] if old is None else ())
        if old is None and isinstance(node[key], Table) and not node[key].is_super_table():
            node[key].add(tomlkit.nl())


def _merged(old: Any, rest: KeyPath, value: Any) -> Any:
    """An inline table is written anew, as tomlkit spaces one unevenly after a change."""
    if not rest:
        return value
    keys = dict(old.items()) if isinstance(old, Mapping) else {}
    keys[rest[0]] = _merged(keys.get(rest[0]), rest[1:], value)
    return {key: each for key, each in keys.items() if each is not None}


def _item(value: Any, place: KeyPath) -> Item:
    has_header = (len(place) == 1 and place[0] in StudyFile.model_fields) or (
        len(place) == 2 and place[0] in _WITH_HEADERS
    )
    if not (has_header and isinstance(value, Mapping)):
        return tomlkit.value(to_toml(value))
    table = tomlkit.table(len(place) == 1 and place[0] in _WITH_HEADERS)
    for key, each in value.items():
        table[key] = _item(each, (*place, key))
    return table


def _has_lines(item: Any) -> bool:
    return isinstance(item, Mapping) and not isinstance(item, InlineTable)


def _as_table(stage: Any) -> Table:
    """A stage as a table that is free of its old header, and ends in one blank line."""
    table = tomlkit.table()
    if isinstance(stage, Table):
        table = Table(stage.value, stage.trivia, is_aot_element=False)
        table.trivia.indent = ""
    else:
        for key, value in ({"name": stage} if isinstance(stage, str) else stage).items():
            table[key] = _item(value, ())
    if not table.as_string().endswith("\n\n"):
        table.add(tomlkit.nl())
    return table
