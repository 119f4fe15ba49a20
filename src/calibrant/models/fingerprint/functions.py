"""The digest of a function that is given as an object, with all that it refers to."""

import contextlib
import functools
import site
import sys
import sysconfig
from collections.abc import Callable, Collection, Iterable, Mapping
from enum import Enum
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from calibrant.models.fingerprint import labels
from calibrant.models.fingerprint.bytecode import (
    Mutation,
    assigned_by,
    codes_in,
    mutations_in,
    source_of,
    variables_of,
)
from calibrant.models.fingerprint.files import digest, file_digest, local_modules, relative_name

# Objects of these packages change as they are used, or stand for this process, and hold no data.
_STATEFUL_PACKAGES = (
    "_io", "_thread", "calibrant", "concurrent", "io", "itertools", "logging", "multiprocessing",
    "numpy.random", "queue", "random", "rich", "tqdm", "threading", "unittest",
)  # fmt: skip
# Heuristic limits on recursion and memory. Stored digests depend on them.
_MAX_DEPTH, _MAX_TEXT_LENGTH = 40, 100_000
_OWN_CLASS = ("cls", "type(self)", "self.__class__")


def function_fingerprint(function: Any) -> dict[str, str]:
    """The source of a function, and the functions, data and local modules that it refers to.

    The rest of its file is left out, so that editing the call to `calibrate` loses no run.
    """
    walk = _ReferenceWalk(function)
    if walk.changed:  # only now is it known which variables are the model's own state
        walk = _ReferenceWalk(function, walk.changed)
    return walk.parts | {labels.FUNCTION: digest(walk.text.encode())}


def functions_behind(function: Any) -> list[FunctionType]:
    """The user's own functions and methods that it may come to call."""
    return _ReferenceWalk(function).functions


class _ReferenceWalk:
    """Describes all that `root` refers to, apart from its `state`, as a `text`.

    `changed` collects that state: the globals that a function assigns to, and the attributes of
    classes that one mutates. Each is the id of its namespace or class, and its name.
    """

    def __init__(self, root: Any, state: Collection[tuple[int, str]] = ()) -> None:
        self.parts: dict[str, str] = {}
        self.functions: list[FunctionType] = []
        self.changed: set[tuple[int, str]] = set()
        self._state, self._queue = state, [root]
        # Agents refer to one another, and so do their classes: following every path never ends.
        self._visited: dict[int, tuple[Any, str]] = {}
        self._mutations_by: Callable[[type], set[Mutation]] = functools.cache(_mutations_by)
        self.text = "".join(self._describe(item, frozenset()) for item in self._queue)

    def _describe(self, item: Any, path: frozenset[int]) -> str:
        if item is None or isinstance(item, str | bytes | int | float | complex | np.generic):
            return repr(item)
        if isinstance(item, np.ndarray) and item.dtype != object:
            return f"{item.shape}{item.dtype}{digest(item.tobytes())}"
        if id(item) in path:
            return labels.CYCLE
        if id(item) in self._visited:
            return self._visited[id(item)][1]
        if isinstance(item, ModuleType):
            return _describe_module(item, self.parts)
        is_code = isinstance(item, FunctionType | type) and not is_installed(item)
        is_object = not (is_code or is_installed(type(item)) or isinstance(item, Enum))
        is_object |= len(path) > _MAX_DEPTH / 2 and type(item) in (dict, list)
        if len(path) > _MAX_DEPTH and (is_code or is_object):
            self._queue.append(item)
            return labels.DEFERRED
        if len(path) > 2 * _MAX_DEPTH:
            return labels.TOO_DEEP
        if is_object:
            self._visited[id(item)] = item, labels.OBJECT.format(len(self._visited))
        if is_code and isinstance(item, FunctionType):
            text = self._describe_function(item, path | {id(item)})
        else:
            below = path | {id(item)}
            inner = [self._describe(one, below) for one in self._contents(item)]
            text = f"({','.join(sorted(inner) if isinstance(item, set | frozenset) else inner)})"
        if is_code:
            self._visited[id(item)] = (
                item,
                digest(text.encode()) if text[_MAX_TEXT_LENGTH:] else text,
            )
        return text

    def _contents(self, item: Any) -> Iterable[Any]:
        """What an object is made of, as far as that could shape a function's outputs."""
        kind = type(item)
        if isinstance(item, list | tuple | set | frozenset | np.ndarray):
            return item.ravel() if isinstance(item, np.ndarray) else item
        if isinstance(item, dict):
            return item.items()
        if kind.__module__.startswith("pandas") and hasattr(item, "to_csv"):
            return [digest(item.to_csv().encode())]
        if isinstance(item, functools.partial):
            return [item.func, item.args, item.keywords]
        if isinstance(item, MethodType):
            return [item.__func__, item.__self__]
        if is_installed(item) and hasattr(item, "__qualname__"):
            return labels.stored_name(getattr(item, "__module__", ""), item.__qualname__)
        if callable(item) and hasattr(item, "__wrapped__"):  # compiled by Numba, or cached
            return [item.__wrapped__]
        if isinstance(item, type):
            return [item.__bases__, self._members(item)]
        if isinstance(item, staticmethod | classmethod | property):
            return [getattr(item, "__func__", None) or getattr(item, "fget", None)]
        if not is_installed(kind) and hasattr(item, "__dict__"):
            mutated = {change.name for change in self._mutations_by(kind)}
            return [kind, {name: v for name, v in vars(item).items() if name not in mutated}]
        if not f"{kind.__module__}.".startswith(tuple(f"{name}." for name in _STATEFUL_PACKAGES)):
            with contextlib.suppress(Exception):  # an interpolator, a sparse matrix, a date
                return [kind, *item.__reduce_ex__(2)[1:3]]
        return [kind]

    def _members(self, kind: type) -> Mapping[str, Any]:
        """`self.energy += 1` leaves the class's own `energy` as it is: a value to start from."""
        changes = self._mutations_by(kind)
        mutated = {c.name for c in changes if not c.rebinds or c.holder in _OWN_CLASS}
        return {
            name: value
            for name, value in vars(kind).items()
            if name not in mutated
            and (id(kind), name) not in self._state
            and (isinstance(value, FunctionType) or not _is_internal(name))
        }

    def _describe_function(self, function: FunctionType, path: frozenset[int]) -> str:
        self.functions.append(function)
        code, source, referred = function.__code__, source_of(function), variables_of(function)
        home, assigned = id(function.__globals__), assigned_by(function)
        self.changed |= {(home, name) for name in assigned - set(code.co_freevars)}
        # Counters and logs that the function itself changes say nothing about its outputs.
        for holder, name, _ in mutations_in(source):
            if holder is None and not isinstance(referred.get(name), type | ModuleType):
                assigned.add(name)
            elif holder and isinstance(referred.get(holder), type):
                self.changed.add((id(referred[holder]), name))
        names = {name for each in codes_in(code) for name in each.co_names}
        for name in names & sys.modules.keys() - referred.keys():  # imported in its body
            _describe_module(sys.modules[name], self.parts)
        constants = [
            (name, referred[name])
            for name in sorted(referred.keys() - assigned)
            if (home, name) not in self._state
        ]
        is_lambda = code.co_name == "<lambda>"  # its source is the whole line, with the call around
        own = source if source and not is_lambda else _code_text(code)
        defaults = [function.__defaults__, function.__kwdefaults__]
        return own + self._describe([defaults, constants], path)


def _mutations_by(kind: type) -> set[Mutation]:
    """The attributes that a class's methods mutate, such as counters and logs."""
    methods = (getattr(each, "__func__", each) for each in vars(kind).values() if _is_method(each))
    return {change for method in methods for change in mutations_in(source_of(method))}


def _is_method(member: object) -> bool:
    return isinstance(member, FunctionType | classmethod | staticmethod)


def _is_internal(name: str) -> bool:
    """Whether Python put it in a class, as `__module__`, `_member_map_` or `_abc_impl`."""
    return name.startswith("_") and (name.endswith("_") or name.startswith(("_abc_", "_field")))


def _describe_module(module: ModuleType, parts: dict[str, str]) -> str:
    file = getattr(module, "__file__", None)
    if file and not is_installed(module) and Path(file).is_file():
        path = Path(file)
        root = path.parents[module.__name__.count(".") + (path.stem == "__init__")]
        parts[labels.MODULE.format(relative_name(path, root))] = file_digest(path)
        parts.update(local_modules(path, root))
    return module.__name__


def _code_text(code: CodeType) -> str:
    constants = [
        _code_text(c)
        if isinstance(c, CodeType)
        else sorted(map(repr, c))
        if isinstance(c, frozenset)
        else c
        for c in code.co_consts
    ]
    return repr((code.co_code, code.co_names, code.co_varnames, constants))


def is_installed(item: object) -> bool:
    """Whether something comes from Python or a library, rather than from the user's own files."""
    name = item.__name__ if isinstance(item, ModuleType) else getattr(item, "__module__", None)
    module = sys.modules.get(name or "builtins")
    if module is None or name == "__main__":
        return False
    file = getattr(module, "__file__", None)
    return (
        file is None
        or file.startswith(_library_folders())
        or module.__name__.partition(".")[0] == "calibrant"
    )


@functools.cache
def _library_folders() -> tuple[str, ...]:
    return (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), site.getusersitepackages())
