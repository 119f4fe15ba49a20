"""NumPy's .npy and .npz, read as streams. Nothing is ever unpickled."""

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO

from numpy.lib import format as npy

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


@contextlib.contextmanager
def opened(path: Path, layout: TableLayout) -> Iterator[Variables]:
    """The arrays of an archive; or the one array of an .npy, under the file's name."""
    with path.open("rb") as file:
        is_archive = file.read(2) == b"PK"
    if not is_archive:
        yield {path.stem: _variable(path.stem, lambda: path.open("rb"), path.stat().st_size)}
        return
    with zipfile.ZipFile(path) as archive:
        yield {
            name: _variable(name, partial(archive.open, member), member.file_size)
            for member in archive.infolist()
            if (name := member.filename.removesuffix(".npy")) != member.filename
        }


def _variable(name: str, open_stream: Callable[[], IO[bytes]], length: int) -> FileVariable:
    with open_stream() as stream:
        is_old = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
        shape, by_column, dtype = read_header(stream)
        start = stream.tell()
    if not dtype.hasobject:
        check_length(length, start + math.prod(shape) * dtype.itemsize)

    def read(indices: Sequence[Rows]) -> Block:
        if dtype.hasobject:
            raise StudyError(
                f'"{name}" holds pickled Python objects, which are never loaded, since that can '
                "run code. Save an array of numbers, dates or text, as with astype(float) or "
                "astype(str)."
            )
        order = slice(None, None, -1 if by_column else 1)
        with open_stream() as stream:
            positions = flat_positions(indices[order], shape[order])
            block = read_positions(stream, start, dtype, positions)
        return block.T if by_column else block

    return FileVariable(name, ("",) * len(shape), shape, dtype, read)
