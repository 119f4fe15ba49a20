"""MODFLOW's binary heads, and the files of the same form: drawdown, concentration, temperature.

A record is one layer at one time: KSTP, KPER, PERTIM, TOTIM, TEXT, NCOL, NROW, ILAY, and then
NROW x NCOL values. The reals have single precision or, as always in MODFLOW 6, double.
It is read here, and tested against FloPy, whose import alone takes about 150 MB.
"""

import contextlib
import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from calibrant.errors import StudyError
from calibrant.series import Rows
from calibrant.tables.binary.variable import (
    Block,
    FileVariable,
    Variables,
    check_length,
    flat_positions,
    read_positions,
)
from calibrant.tables.layout import TableLayout
from calibrant.tables.table import MalformedTableError

_HEADERS = {"<f4": struct.Struct("<2i2f16s3i"), "<f8": struct.Struct("<2i2d16s3i")}
_TEXT = re.compile(rb" *[A-Za-z][ -~]*")
_NO_VALUE = 0.999e30  # MODFLOW 6 writes 1e30 for an inactive cell, and -1e30 for a dry one


@dataclass
class _Records:
    """The records of one TEXT: where each begins, by time and layer."""

    grid: tuple[int, int]
    starts: dict[float, dict[int, int]] = field(default_factory=dict)

    @property
    def layers(self) -> list[int]:
        return sorted(set().union(*self.starts.values()))


def header_type(head: bytes) -> str | None:
    """The type of the reals, if these bytes open such a file."""
    for real, header in _HEADERS.items():
        if len(head) >= header.size:
            step, period, _, _, text, *sizes = header.unpack_from(head)
            if step >= 0 and period >= 0 and min(sizes) > 0 and _TEXT.fullmatch(text):
                return real
    return None


@contextlib.contextmanager
def opened(path: Path, layout: TableLayout) -> Iterator[Variables]:
    """A variable for each TEXT, by time, layer, row and column. All three count from 1."""
    with path.open("rb", buffering=0) as file:
        real = header_type(file.read(_HEADERS["<f8"].size)) or "<f8"
        variables: Variables = {}
        found = _index(file, real, path.stat().st_size)
        for name, records in found.items():
            group = f"{name}/" if len(found) > 1 else ""  # each may have times of its own
            axes = {
                "time": np.array(list(records.starts), dtype=real),
                "layer": np.array(records.layers),
                "row": np.arange(1, records.grid[0] + 1),
                "column": np.arange(1, records.grid[1] + 1),
            }
            for axis, labels in axes.items():
                variables[group + axis] = FileVariable(
                    group + axis, (axis,), labels.shape, labels.dtype, partial(_labels, labels)
                )
            shape, read = tuple(map(len, axes.values())), partial(_read, file, real, records)
            variables[group + name] = FileVariable(
                group + name, tuple(axes), shape, np.dtype(real), read
            )
        yield variables


def _index(file: IO[bytes], real: str, length: int) -> dict[str, _Records]:
    header, start = _HEADERS[real], 0
    found: dict[str, _Records] = {}
    while start < length:
        check_length(length, start + header.size)
        file.seek(start)
        _, _, _, time, text, columns, rows, layer = header.unpack(file.read(header.size))
        if not _TEXT.fullmatch(text) or min(columns, rows) < 1:
            raise MalformedTableError(f"the file is damaged: byte {start:,} opens no record.")
        name = text.decode().strip().lower()
        if name in ("headu", "drawdownu"):
            raise StudyError("MODFLOW-USG's unstructured records are not read. Give a `reader`.")
        records = found.setdefault(name, _Records((rows, columns)))
        if records.grid != (rows, columns):
            raise MalformedTableError(f"the file is damaged: its grid changes at byte {start:,}.")
        # Of two records for one time, as after a stress period of length 0, the later stands.
        records.starts.setdefault(time, {})[layer] = start + header.size
        start += header.size + rows * columns * np.dtype(real).itemsize
        check_length(length, start)
    for records in found.values():
        *earlier, last = map(list, records.starts.values())
        if earlier and all(len(each) > len(last) and each[: len(last)] == last for each in earlier):
            raise MalformedTableError(
                f"the file is truncated: its last time has {len(last)} of the layers."
            )
    return found


def _labels(labels: Block, indices: Sequence[Rows]) -> Block:
    return labels[indices[0]]


def _read(file: IO[bytes], real: str, records: _Records, indices: Sequence[Rows]) -> Block:
    by_time, layers = list(records.starts.values()), records.layers
    cells = flat_positions(indices[2:], records.grid)
    values = np.full([each.size for each in indices], np.nan, dtype=real)
    for i, time in enumerate(indices[0]):
        for j, layer in enumerate(indices[1]):
            if start := by_time[time].get(layers[layer]):
                values[i, j] = read_positions(file, start, np.dtype(real), cells)
    values[np.abs(values) >= _NO_VALUE] = np.nan
    return values
