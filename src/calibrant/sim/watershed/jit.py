"""Numba, set up so that a function is compiled once on a machine."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from calibrant.extras import require

require("numba", "sim", "The watershed model")

import numba  # noqa: E402

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's cache watches a function's own file, but not the laws that it calls or their arrays.
_LAWS_CHECKSUM = zlib.crc32((Path(__file__).parent / "solvers" / "laws.py").read_bytes())
# No kernel allocates, and counting references to its arrays would cost more than its arithmetic.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def jit(function: Function) -> Function:
    """Compile on the first call, and keep the result beside the package or in the user's cache."""
    function.__qualname__ += f"_{_LAWS_CHECKSUM:x}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither place can be written
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a function that only compiled ones call."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(**options)(function))
