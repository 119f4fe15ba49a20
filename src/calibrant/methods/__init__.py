"""The methods. A built-in one is registered by having a module of its name in a folder here.

`latin-hypercube` is the class `LatinHypercube` in `design/latin_hypercube.py`. Modules that begin
with an underscore are parts that methods share.
"""

import pkgutil
from collections.abc import Callable
from typing import Any

from calibrant.errors import StudyError
from calibrant.methods.method import Method
from calibrant.plugins import Registry

__all__ = ["METHODS", "Method", "find_method", "method_names"]

METHODS: Registry[type[Method]] = Registry(
    "method",
    {
        name.replace("_", "-"): f"{__name__}.{folder.name}.{name}:{name.title().replace('_', '')}"
        for folder in pkgutil.iter_modules(__path__)
        if folder.ispkg
        for _, name, _ in pkgutil.iter_modules([f"{__path__[0]}/{folder.name}"])
        if not name.startswith("_")
    },
)


def method_names() -> list[str]:
    """The built-in methods, folder by folder, then the installed ones."""
    return METHODS.names()


def find_method(name: str, load: Callable[[str], Any] = pkgutil.resolve_name) -> type[Method]:
    """The method of this name, or what `load` gives for a `module:name`."""
    found = METHODS.find(name, load)
    if not (isinstance(found, type) and issubclass(found, Method)):
        raise StudyError(f"{name} is not a method. Make it a subclass of calibrant.Method.")
    return found
