"""Numbers in a JSON file."""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from calibrant.errors import OutputError, listing, suggestion
from calibrant.models.readers.reader import Reader, read_output_text
from calibrant.series import Series
from calibrant.study_keys import Missing
from calibrant.tables import parse_number
from calibrant.tables.labels import keyed


class JsonReader(Reader):
    """A number, a list of numbers, or an object of numbers by key, in a JSON file."""

    path: str = Field(
        alias="json",
        description="Its path, such as `results.flow` or `wells[0].head`. A name applied to "
        "a list is taken from each item.",
    )
    key: str | list[str] = Field([], description="The path of the key, or of several.")
    missing: Missing = Field([])

    def read(self, path: Path) -> Series:
        try:
            document = json.loads(read_output_text(path))
        except (json.JSONDecodeError, RecursionError) as error:
            raise OutputError(f"{path.name} is truncated or not JSON: {error}") from None
        names = [self.key] if isinstance(self.key, str) else self.key
        found = _follow(document, _steps(self.path), path)
        keys = [_flatten(_follow(document, _steps(name), path)) for name in names]
        if isinstance(found, dict) and not keys:
            names, keys, found = ["key"], [list(found)], list(found.values())
        values = np.array([self._number(item, path) for item in _flatten(found)])
        if any(len(key) != values.size for key in keys):
            raise OutputError(f"in {path.name}, {self.path} and its key differ in length")
        return keyed(
            Series(values), [(n, [*map(str, k)]) for n, k in zip(names, keys, strict=True)]
        )

    def _number(self, item: Any, path: Path) -> float:
        try:
            return math.nan if item is None else parse_number(str(item))
        except ValueError:
            shown = json.dumps(item)[:40]
            raise OutputError(f"in {path.name}, {self.path} holds {shown}, not a number") from None


def _steps(expression: str) -> list[str]:
    return [
        step for step in re.split(r"[.\[\]]", expression.removeprefix("$")) if step not in ("", "*")
    ]


def _follow(node: Any, steps: list[str], path: Path) -> Any:
    if not steps:
        return node
    step = steps[0]
    if isinstance(node, list):
        if not re.fullmatch(r"-?\d+", step):
            return [_follow(item, steps, path) for item in node]
        if not -len(node) <= int(step) < len(node):
            raise OutputError(f"{path.name} has no item {step} in a list of {len(node)}")
        return _follow(node[int(step)], steps[1:], path)
    known = node if isinstance(node, dict) else {}
    for length in range(1, len(steps) + 1):  # a name may itself hold dots
        if (name := ".".join(steps[:length])) in known:
            return _follow(known[name], steps[length:], path)
    raise OutputError(
        f'{path.name} has no "{step}". There it has: {listing(known) or "no names"}.'
        f"{suggestion(step, known)}"
    )


def _flatten(node: Any) -> list[Any]:
    return [leaf for item in node for leaf in _flatten(item)] if isinstance(node, list) else [node]
