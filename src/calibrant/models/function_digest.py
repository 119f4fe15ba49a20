"""The digest of a function that is given as an object, with all that it refers to."""

import ast
import contextlib
import functools
import inspect
import site
import sys
import sysconfig
import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from calibrant.models.fingerprint import digest, file_digest, local_modules, relative_name

_MUTATORS = {"append", "add", "extend", "update", "insert", "pop", "clear", "setdefault", "put"}
# Objects of these packages change as they are used, or stand for this process, and hold no data.
_RESTLESS = (
    "_io", "_thread", "calibrant", "concurrent", "io", "itertools", "logging", "multiprocessing",
    "numpy.random", "queue", "random", "rich", "tqdm", "threading", "unittest",
)  # fmt: skip
_MOST_OBJECTS_DEEP = 40


def function_fingerprint(function: Any) -> dict[str, str]:
    """The source of a function, and the functions, data and local modules that it refers to.

    The rest of its file is left out, so that editing the call to `calibrate` loses no run.
    """
    parts: dict[str, str] = {}
    parts["the function"] = digest(_describe(function, parts, set()).encode())
    return parts


def _describe(item: Any, parts: dict[str, str], seen: set[int]) -> str:
    if item is None or isinstance(item, str | bytes | int | float | complex | np.generic):
        return repr(item)
    if isinstance(item, np.ndarray) and item.dtype != object:
        return f"{item.shape}{item.dtype}{digest(item.tobytes())}"
    if id(item) in seen or len(seen) > _MOST_OBJECTS_DEEP:
        return "again"
    if isinstance(item, ModuleType):
        return _describe_module(item, parts)
    if isinstance(item, FunctionType) and not is_installed(item):
        return _describe_function(item, parts, seen | {id(item)})
    inner = [_describe(one, parts, seen | {id(item)}) for one in _contents(item)]
    return f"({','.join(sorted(inner) if isinstance(item, set | frozenset) else inner)})"


def _contents(item: Any) -> Iterable[Any]:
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
        return [getattr(item, "__module__", ""), item.__qualname__]
    if callable(item) and hasattr(item, "__wrapped__"):  # compiled by Numba, or cached
        return [item.__wrapped__]
    if isinstance(item, type):
        members = _steady(item, vars(item))
        own = {k: v for k, v in members.items() if isinstance(v, FunctionType) or k[0] != "_"}
        return [item.__bases__, own]
    if isinstance(item, staticmethod | classmethod | property):
        return [getattr(item, "__func__", None) or getattr(item, "fget", None)]
    if not is_installed(kind) and hasattr(item, "__dict__"):
        return [kind, _steady(kind, vars(item))]
    if not f"{kind.__module__}.".startswith(tuple(f"{name}." for name in _RESTLESS)):
        with contextlib.suppress(Exception):  # an interpolator, a sparse matrix, a date
            return [kind, *item.__reduce_ex__(2)[1:3]]
    return [kind]


def _steady(kind: type, attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that the class's own methods do not count or log in."""
    changing = set().union(*(_changed_names(_source(each)) for each in vars(kind).values()))
    return {name: value for name, value in attributes.items() if name not in changing}


def _describe_function(function: FunctionType, parts: dict[str, str], seen: set[int]) -> str:
    code, source = function.__code__, _source(function)
    referred = {
        name: function.__globals__[name] for name in _names(code) & function.__globals__.keys()
    }
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            referred[name] = cell.cell_contents
    # Counters and logs that the function itself changes say nothing about its outputs.
    for name in _changed_names(source):
        referred.pop(name, None)
    for name in _names(code) & sys.modules.keys() - referred.keys():  # imported in its body
        _describe_module(sys.modules[name], parts)
    is_lambda = code.co_name == "<lambda>"  # its source is the whole line, with the call around it
    own = source if source and not is_lambda else _code_text(code)
    defaults = [function.__defaults__, function.__kwdefaults__]
    return own + _describe([defaults, sorted(referred.items())], parts, seen)


def _describe_module(module: ModuleType, parts: dict[str, str]) -> str:
    file = getattr(module, "__file__", None)
    if file and not is_installed(module) and Path(file).is_file():
        path = Path(file)
        root = path.parents[module.__name__.count(".") + (path.stem == "__init__")]
        parts[f"module {relative_name(path, root)}"] = file_digest(path)
        parts.update(local_modules(path, root))
    return module.__name__


def _source(function: object) -> str:
    try:
        return inspect.getsource(function) if isinstance(function, FunctionType) else ""
    except (OSError, SyntaxError):
        return ""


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


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _changed_names(source: str) -> set[str]:
    """The variables and attributes that some source adds to or assigns into."""
    try:
        tree = ast.parse(textwrap.dedent(source))
    except SyntaxError:
        return set()
    changed: set[str] = set()
    for node in ast.walk(tree):
        match node:
            case ast.Global(names) | ast.Nonlocal(names):
                changed.update(names)
            case ast.AugAssign(ast.Attribute(value=holder, attr=name)):
                changed.update({name, _last_name(holder)})
            case ast.AugAssign(ast.Subscript(value=holder)):
                changed.add(_last_name(holder))
            case ast.Call(ast.Attribute(value=holder, attr=action)) if action in _MUTATORS:
                changed.add(_last_name(holder))
    return changed


def _last_name(node: ast.expr) -> str:
    return getattr(node, "id", None) or getattr(node, "attr", "")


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
