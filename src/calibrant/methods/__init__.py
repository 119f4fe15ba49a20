"""The methods. One is registered by having a module of its name in a folder here.

`latin-hypercube` is the class `LatinHypercube` in `design/latin_hypercube.py`. Modules that begin
with an underscore are parts that methods share.
"""

import functools
import importlib
import pkgutil

from calibrant.errors import StudyError, listing, suggestion
from calibrant.methods.method import Method

__all__ = ["Method", "find_method", "method_names"]


@functools.cache
def _modules() -> dict[str, str]:
    return {
        module.name.replace("_", "-"): f"{__name__}.{folder.name}.{module.name}"
        for folder in pkgutil.iter_modules(__path__)
        if folder.ispkg
        for module in pkgutil.iter_modules([f"{__path__[0]}/{folder.name}"])
        if not module.name.startswith("_")
    }


def method_names() -> list[str]:
    """Every registered method, folder by folder."""
    return list(_modules())


def find_method(name: str) -> type[Method]:
    """The method of this name. Only its own module is imported."""
    if name not in _modules():
        raise StudyError(
            f'there is no method "{name}". There are: {listing(_modules())}.'
            f"{suggestion(name, _modules())}"
        )
    module = importlib.import_module(_modules()[name])
    method: type[Method] = getattr(module, name.title().replace("-", ""))
    return method
