"""Write TOML: a value on one line, or another tool's input as a commented study file."""

import textwrap
from collections.abc import Mapping
from typing import Any

import tomlkit
from tomlkit.items import Item, Table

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


def to_toml(value: Any) -> str:
    """A value as TOML, on one line."""
    if isinstance(value, Item) and not isinstance(value, Table):
        return value.as_string()
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{tomlkit.key(k).as_string()} = {to_toml(v)}" for k, v in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(to_toml, value))}]"
    literal = isinstance(value, str) and "\\" in value and "'" not in value and value.isprintable()
    return f"'{value}'" if literal else str(tomlkit.item(value).as_string())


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
    """A value as TOML, with a long list broken over lines."""
    if not isinstance(value, list | tuple):
        return to_toml(value)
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
