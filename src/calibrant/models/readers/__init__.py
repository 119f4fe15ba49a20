"""Ways to take an output from a file. One is registered by having a module here.

`RegexReader` is picked by the key `regex`, which must be one of its own. With no such key, the
output is a table.
"""

import importlib
import pkgutil
from collections.abc import Iterator, Mapping
from typing import Any

from calibrant.models.readers.reader import Reader

__all__ = ["READERS", "Reader", "reader_kind"]


def _found() -> Iterator[tuple[str, type[Reader]]]:
    for each in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{each.name}")
        for name, kind in vars(module).items():
            if isinstance(kind, type) and Reader in kind.__mro__[1:]:
                yield name.removesuffix("Reader").lower(), kind


READERS: dict[str, type[Reader]] = dict(_found())


def reader_kind(keys: Mapping[str, Any]) -> str:
    """The reader that a study file's keys ask for."""
    return next((kind for kind in READERS if kind in keys), "table")
