"""Ways to take an output from a file. A reader is one module here, picked by its own key."""

from collections.abc import Mapping
from typing import Any

from calibrant.models.readers.instructions import InstructionReader
from calibrant.models.readers.json_path import JsonReader
from calibrant.models.readers.line import LineReader
from calibrant.models.readers.reader import Reader
from calibrant.models.readers.regex import RegexReader
from calibrant.models.readers.table import TableReader

__all__ = ["READERS", "Reader", "reader_kind"]

READERS: dict[str, type[Reader]] = {
    "regex": RegexReader,
    "json": JsonReader,
    "instructions": InstructionReader,
    "line": LineReader,
    "table": TableReader,
}


def reader_kind(keys: Mapping[str, Any]) -> str:
    """The reader that a study file's keys ask for."""
    return next((kind for kind in READERS if kind in keys), "table")
