"""`calibrant methods`."""

import inspect
import json
import textwrap

from pydantic.fields import FieldInfo

from calibrant.errors import StudyError
from calibrant.methods import find_method, method_names


def list_methods() -> str:
    """Each method, and when to pick it."""
    width = max(map(len, method_names())) + 2
    entries = [
        textwrap.fill(
            _description(name),
            width=100,
            initial_indent=name.ljust(width),
            subsequent_indent=" " * width,
        )
        for name in sorted(method_names())
    ]
    return "\n\n".join([*entries, "For a method's options: calibrant methods NAME"])


def _description(name: str) -> str:
    try:
        return " ".join((find_method(name).__doc__ or "").split())
    except StudyError as error:  # a broken package must not hide the other methods
        return str(error)


def describe_method(name: str) -> str:
    """One method with its options."""
    method = find_method(name)
    lines = [f"{name}: {inspect.cleandoc(method.__doc__ or '')}", "", "Options, under [method]:"]
    for key, field in method.model_fields.items():
        default = default_of(field)
        lines.append(f"  {key} = {default}" if default else f"  {key}")
        lines.append(
            textwrap.fill(
                field.description or "", 100, initial_indent=" " * 6, subsequent_indent=" " * 6
            )
        )
    return "\n".join(lines)


def default_of(field: FieldInfo) -> str:
    """A key's default as a study file would give it; empty if it has none worth showing."""
    default = field.default
    return json.dumps(default) if isinstance(default, bool | int | float | str) else ""
