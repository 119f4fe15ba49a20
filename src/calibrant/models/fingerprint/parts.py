"""A function's fingerprint in parts: one for each definition and variable that it reaches.

A function may count, log or cache in a variable. Which ones it does is not guessed from its code:
they are the parts that change while it runs.
"""

import functools
from collections import deque
from collections.abc import Iterable
from enum import Enum
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

from calibrant.models.fingerprint import labels
from calibrant.models.fingerprint.bytecode import variables_of
from calibrant.models.fingerprint.files import digest
from calibrant.models.fingerprint.functions import (
    ReferenceWalk,
    definition_of,
    is_installed,
    members_of,
)

# A dict or an object is split into its entries within these limits. Heuristics, on which stored
# digests depend.
_MAX_ENTRIES, _MAX_LEVELS, _MAX_PARTS = 100, 3, 5000
_OWN_DATA = ("calibrant.sim.", "calibrant.problem.parameter")  # a Terrain, a Soil, a Parameter
_LEAST_ADDRESS = 2**32


def variable_digests(function: Any) -> dict[str, str]:
    """The fingerprint of a function that is given as an object, apart from its local modules."""
    name = getattr(function, "__qualname__", type(function).__qualname__)
    whole = digest(ReferenceWalk().text_of(function).encode())
    return FunctionParts(function).digests | {labels.FUNCTION: whole, labels.FUNCTION_NAME: name}


class FunctionParts(ReferenceWalk):
    """`digests` has each part by its label. A part names the parts inside it, and no more."""

    def __init__(self, function: Any) -> None:
        super().__init__()
        self.digests: dict[str, str] = {}
        self._definitions: deque[FunctionType | type] = deque()
        self._known: dict[object, Any] = {}  # holding the objects keeps their ids unique
        self._label, self._aliases = "", 0
        self._add_variable("model", function, 0)
        while self._definitions:
            self._add_definition(self._definitions.popleft())

    def _add_definition(self, item: FunctionType | type) -> None:
        name = item.__qualname__.rpartition("<locals>.")[2]
        if isinstance(item, type):
            members = members_of(item)
            self._add(labels.DEFINITION.format(name), item.__bases__)
            self._add(labels.VARIABLE.format(f"{name}.__dict__"), sorted(members))
            for member, value in members.items():
                self._add_variable(f"{name}.{member}", value, 1)
            return
        self._add_function(item)
        self._add(labels.DEFINITION.format(name), definition_of(item))
        if item.__defaults__ or item.__kwdefaults__:
            self._add_variable(f"{name}.defaults", [item.__defaults__, item.__kwdefaults__], 1)
        for variable, value in sorted(variables_of(item).items()):
            is_enclosed = variable in item.__code__.co_freevars
            key = id(item if is_enclosed else item.__globals__), variable
            if key not in self._known:
                self._known[key] = item
                self._add_variable(variable, value, 0)

    def _add_variable(self, name: str, value: Any, level: int) -> None:
        may_split = level < _MAX_LEVELS and len(self.digests) < _MAX_PARTS
        entries = _entries(name, value) if may_split else None
        if entries is None or len(entries) > _MAX_ENTRIES or id(value) in self._visited:
            self._add(labels.VARIABLE.format(name), value)
            return
        self._add(labels.VARIABLE.format(name), [type(value), list(entries)])
        self._visited[id(value)] = value, name
        for inner, entry in entries.items():
            self._add_variable(inner, entry, level + 1)

    def _add(self, label: str, value: Any) -> None:
        while label in self.digests:  # as with two closures of one function
            label += "'"
        self._label, self._aliases = label, 0
        self.digests[label] = digest(self.text_of(value).encode())

    def _describe(self, item: Any, path: frozenset[int]) -> str:
        if not isinstance(item, FunctionType | type) or is_installed(item):
            return super()._describe(item, path)
        self._add_compiled(item)
        if id(item) not in self._known:
            self._known[id(item)] = item
            self._definitions.append(item)
        return item.__qualname__

    def _alias(self) -> str:
        self._aliases += 1  # by part, so that a longer log renames no object in another
        return f"{self._label} {self._aliases}"

    def _contents(self, item: Any) -> Iterable[Any]:
        if _is_own_data(item):
            self._visited[id(item)] = item, self._alias()
            return [type(item), _attributes(item)]
        return super()._contents(item)


def _entries(name: str, value: Any) -> dict[str, Any] | None:
    """What a dict or an object holds, each by its name in the source; None for anything else."""
    if isinstance(value, dict):
        is_named = all(isinstance(key, str) for key in value)
        return {f'{name}["{key}"]': each for key, each in value.items()} if is_named else None
    if isinstance(value, MethodType):
        return {f"{name}.__func__": value.__func__, "self": value.__self__}
    if isinstance(value, functools.partial):
        inner = {"func": value.func, "args": value.args, **value.keywords}
    elif isinstance(value, type | Enum | list | tuple | set) or not hasattr(value, "__dict__"):
        return None
    elif isinstance(value, SimpleNamespace) or _is_own_data(value) or not is_installed(type(value)):
        inner = _attributes(value)
    else:
        return None
    return {f"{name}.{key}": each for key, each in inner.items()}


def _is_own_data(item: Any) -> bool:
    return type(item).__module__.startswith(_OWN_DATA) and hasattr(item, "__dict__")


def _attributes(item: Any) -> dict[str, Any]:
    """Without cached properties, which follow from the rest, and our own indices by `id`."""
    return {
        name: value
        for name, value in vars(item).items()
        if not isinstance(getattr(type(item), name, None), functools.cached_property)
        and not (_is_own_data(item) and _is_keyed_by_address(value))
    }


def _is_keyed_by_address(value: Any) -> bool:
    return isinstance(value, dict) and any(type(k) is int and k >= _LEAST_ADDRESS for k in value)
