"""What one function's code reads and imports, and whether it draws random numbers."""

import contextlib
import dis
import inspect
import itertools
import random
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_READS = ("LOAD_GLOBAL", "LOAD_NAME")
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def source_of(function: object) -> str:
    """Empty where there is none to be had."""
    try:
        return inspect.getsource(function) if isinstance(function, FunctionType) else ""
    except (OSError, SyntaxError):
        return ""


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """Some code, and that of the functions, classes and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)


def variables_of(function: FunctionType) -> dict[str, Any]:
    """The values that it reads from outside. A global that is only named like an attribute, as a
    notebook has many, is not one.
    """
    names = _operands(function, _READS) & function.__globals__.keys()
    found = {name: function.__globals__[name] for name in names}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):
            found[name] = cell.cell_contents
    return found


def imported_by(function: FunctionType) -> set[str]:
    """The dotted names that its body imports. Not every one is a module."""
    found, module = set(), ""
    for code in codes_in(function.__code__):
        for step in dis.get_instructions(code):
            if step.opname == "IMPORT_NAME":
                found.add(module := step.argval)
            elif step.opname == "IMPORT_FROM":
                found.add(f"{module}.{step.argval}")
    return found


def unseeded_draw(functions: Iterable[FunctionType]) -> str:
    """Where the functions take random numbers, as written there; empty if any of them seeds."""
    draws = []
    for words, item, is_bare_call in itertools.chain.from_iterable(map(_references, functions)):
        if words.rpartition(".")[2] in ("seed", "set_state") and callable(item):
            return ""
        owner = getattr(item, "__self__", None) if inspect.isroutine(item) else item
        makes = item is np.random.default_rng or any(item is kind for kind in _GENERATORS)
        is_source = item is np.random or isinstance(owner, _GENERATORS)
        if is_source or (makes and is_bare_call):
            draws.append(words)
    return min(draws, default="")


def _references(function: FunctionType) -> Iterator[tuple[str, Any, bool]]:
    """Each dotted name that it reads, what that is, and whether it is called with no argument."""
    variables = variables_of(function)
    for code in codes_in(function.__code__):
        words, item = "", None
        for step in dis.get_instructions(code):
            if step.opname in ("PUSH_NULL", "EXTENDED_ARG"):
                continue
            if words and step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                is_plain = isinstance(item, (ModuleType, *_GENERATORS))  # no property will run
                words += f".{step.argval}"
                item = getattr(item, step.argval, None) if is_plain else None
                continue
            if words:
                yield words, item, "CALL" in step.opname and not step.arg
            is_read = step.opname in (*_READS, "LOAD_DEREF") and step.argval in variables
            words, item = (step.argval, variables[step.argval]) if is_read else ("", None)


def _operands(function: FunctionType, operations: tuple[str, ...]) -> set[str]:
    steps = (step for code in codes_in(function.__code__) for step in dis.get_instructions(code))
    return {step.argval for step in steps if step.opname in operations}
