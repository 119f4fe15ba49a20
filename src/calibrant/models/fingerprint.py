"""Digests of the files and functions that produce a model's outputs."""

import ast
import contextlib
import functools
import hashlib
import inspect
import site
import sys
import sysconfig
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

# A larger file is known by its size and by samples, so that starting a study stays quick.
WHOLE_FILE_BYTES = 256_000_000
_SAMPLES, _SAMPLE_BYTES = 256, 65_536
_MUTATORS = {"append", "add", "extend", "update", "insert", "pop", "clear", "setdefault", "put"}


def digest(data: bytes) -> str:
    """A short digest."""
    return hashlib.sha256(data).hexdigest()[:16]


def file_digest(path: Path) -> str:
    """The digest of a file's content; its date and place play no part."""
    size = path.stat().st_size
    try:
        with path.open("rb") as file:
            if size <= WHOLE_FILE_BYTES:
                return hashlib.file_digest(file, "sha256").hexdigest()[:16]
            samples = []
            for i in range(_SAMPLES):
                file.seek((size - _SAMPLE_BYTES) * i // (_SAMPLES - 1))
                samples.append(file.read(_SAMPLE_BYTES))
            return digest(b"%d" % size + b"".join(samples))
    except PermissionError:  # a program may be executable and not readable
        return str(size)


def local_modules(script: Path, root: Path | None = None) -> dict[str, str]:
    """The digests of a script's `imported_files`."""
    root = root or script.parent
    return {
        f"module {_relative(path, root)}": file_digest(path)
        for path in imported_files(script, root)
    }


def imported_files(script: Path, root: Path | None = None) -> set[Path]:
    """The modules beside a Python script that it imports, however indirectly."""
    seen, waiting = {script}, [script] if script.suffix == ".py" else []
    while waiting:
        for path in _imports(waiting.pop(), root or script.parent):
            if path not in seen:
                seen.add(path)
                waiting.append(path)
    return seen - {script}


def _relative(path: Path, root: Path) -> str:
    return path.relative_to(root).as_posix() if path.is_relative_to(root) else path.name


def _imports(script: Path, root: Path) -> Iterator[Path]:
    try:
        tree = ast.parse(script.read_bytes())
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, package = getattr(node, "level", 0), getattr(node, "module", None) or ""
            for alias in node.names:
                path = script.parents[min(level, len(script.parents)) - 1] if level else root
                for part in filter(None, f"{package}.{alias.name}".split(".")):
                    path = path / part
                    yield from filter(Path.is_file, (Path(f"{path}.py"), path / "__init__.py"))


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
    if id(item) in seen:
        return "again"
    seen = seen | {id(item)}

    def each(items: Any) -> str:
        return "(" + ",".join(_describe(one, parts, seen) for one in items) + ")"

    if isinstance(item, list | tuple | np.ndarray):
        return each(item)
    if isinstance(item, dict):
        return each(item.items())
    if type(item).__module__.startswith("pandas") and hasattr(item, "to_csv"):
        return digest(item.to_csv().encode())
    if isinstance(item, functools.partial):
        return each([item.func, item.args, item.keywords])
    if isinstance(item, MethodType):
        return each([item.__func__, item.__self__])
    if isinstance(item, ModuleType):
        return _describe_module(item, parts)
    if is_installed(item) and hasattr(item, "__qualname__"):
        return f"{getattr(item, '__module__', '')}.{item.__qualname__}"
    if isinstance(item, FunctionType):
        return _describe_function(item, parts, seen)
    if callable(item) and hasattr(item, "__wrapped__"):  # compiled by Numba, or cached
        return _describe(item.__wrapped__, parts, seen)
    if isinstance(item, type):
        return each(member for member in vars(item).values() if isinstance(member, FunctionType))
    if is_installed(type(item)):
        return type(item).__qualname__
    changing = set().union(*(_changed_names(_source(m)) for m in vars(type(item)).values()))
    state = {k: v for k, v in getattr(item, "__dict__", {}).items() if k not in changing}
    return each([type(item), state])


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
        parts[f"module {_relative(path, root)}"] = file_digest(path)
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
            case ast.AugAssign(ast.Attribute(attr=name)):
                changed.add(name)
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
