"""Ways to take an output from a file.

A reader is picked by the key of its name: `regex` picks `RegexReader`. With no such key, the output
is a table.
"""

from collections.abc import Mapping
from typing import Any

from calibrant.models.readers.reader import Reader
from calibrant.models.readers.registry import READERS

__all__ = ["READERS", "Reader", "reader_kind"]


def reader_kind(keys: Mapping[str, Any]) -> str:
    """The reader that a study file's keys ask for."""
    return next((kind for kind in READERS if kind in keys), "table")
