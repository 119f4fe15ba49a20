"""A column of numbers with the keys that label it: one output, or one set of observations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Rows: TypeAlias = NDArray[np.intp]
"""Row indices."""
Key: TypeAlias = NDArray[Any]
"""One key column: float64, `DATE`, or NumPy text."""

DATE = np.dtype("datetime64[ms]")
DAY_MS = 86_400_000
NAMED = ("observation",)
"""The `key_names` of values that each have a name of their own."""

COUNTED = ("row from 0",)
"""The `key_names` of values with only pandas's default index, which may or may not be a key."""


@dataclass(frozen=True, slots=True, eq=False)
class Series:
    """Values in the order given, with NaN where missing. Each key is as long as the values.

    `shape` is that of an array which was flattened to give them. The store does not keep it.
    """

    values: Array
    keys: tuple[Key, ...] = ()
    key_names: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()


def stacked(columns: Sequence[Series], names: Sequence[str], key_name: str) -> Series:
    """Stack wide columns into one long series, whose last key is the column's name."""
    keys = map(np.concatenate, zip(*(column.keys for column in columns), strict=True))
    labels = np.repeat(np.array(names, dtype=str), [column.values.size for column in columns])
    values = np.concatenate([column.values for column in columns])
    return Series(values, (*keys, labels), (*columns[0].key_names, key_name))


def format_label(label: object, digits: int = 10) -> str:
    """One entry of a key column, as text."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return f"{label:.{digits}g}" if isinstance(label, float) else str(label)


def following(period: Any) -> Any:
    """The next day, month or year, in whichever unit these dates have."""
    return period + np.ones((), dtype=period.dtype.str.replace("M8", "m8"))
