"""Write another tool's input as a commented study file."""

import textwrap
from collections.abc import Mapping
from typing import Any

import tomlkit

from calibrant.formats.translation import Translation

_NAMED_TABLES = ("targets", "experiments")
_LONGEST_LIST_ON_A_LINE = 6
_WIDEST_TEXTS = 80
_LONGEST_TABLE_ON_A_LINE = 9


def study_text(translation: Translation) -> str:
    """The study file, laid out as a person would write it."""
    comments = translation.comments
    blocks = [_comment(" ".join([comments.get("", ""), *translation.notes]))]
    plain = {k: v for k, v in translation.tables.items() if not isinstance(v, Mapping | list)}
    blocks += [_lines(plain)]
    for name, table in translation.tables.items():
        if isinstance(table, list):
            parts = [f"[[{name}]]\n{_lines(each)}" for each in table]
        elif name in _NAMED_TABLES:
            parts = [_table(f"{name}.{_key(key)}", each) for key, each in table.items()]
        else:
            parts = [_table(name, table)] if name not in plain and table else []
        if parts:
            blocks.append(_comment(comments.get(name, "")) + "\n".join(parts))
    return "\n".join(filter(None, blocks))


def _comment(text: str) -> str:
    printable = "".join(c if c.isprintable() else " " for c in text)
    return "".join(f"# {line}\n" for line in textwrap.wrap(printable, 98))


def _table(name: str, table: Mapping[str, Any]) -> str:
    """A table, and then those within it that are too long for the one line that TOML allows."""
    long = {
        key: value
        for key, value in table.items()
        if isinstance(value, Mapping) and len(value) > _LONGEST_TABLE_ON_A_LINE
    }
    own = f"[{name}]\n{_lines({k: v for k, v in table.items() if k not in long})}"
    return "\n".join([own, *(f"[{name}.{_key(k)}]\n{_lines(v)}" for k, v in long.items())])


def _lines(table: Mapping[str, Any]) -> str:
    return "".join(f"{_key(key)} = {_value(value)}\n" for key, value in table.items())


def _key(key: str) -> str:
    return tomlkit.key(key).as_string()


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(k)} = {_value(v)}" for k, v in value.items()) + " }"
    if not isinstance(value, list | tuple):
        return str(tomlkit.item(value).as_string())
    items = list(map(_value, value))
    if sum(map(len, items)) > _WIDEST_TEXTS and all(isinstance(each, str) for each in value):
        return "[\n" + "".join(f"    {item},\n" for item in items) + "]"
    if len(items) <= _LONGEST_LIST_ON_A_LINE:
        return f"[{', '.join(items)}]"
    rows = (
        items[i : i + _LONGEST_LIST_ON_A_LINE]
        for i in range(0, len(items), _LONGEST_LIST_ON_A_LINE)
    )
    return "[\n" + "".join(f"    {', '.join(row)},\n" for row in rows) + "]"
