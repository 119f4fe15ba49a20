"""An array in a file, and two ways to read a part of one in bounded memory."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from calibrant.series import Rows
from calibrant.tables.table import MalformedTableError

Block: TypeAlias = NDArray[Any]

# Heuristics, checked by benchmarks/binary_memory.py.
CACHE_BYTES = 8_000_000  # for a variable's chunks
_WINDOW_BYTES = 4_000_000  # read from a stream at a time
_CHUNKS_A_READ = 1024  # HDF5 keeps some kilobytes for each chunk that one read touches
_MOST_RUNS = 100  # of neighbouring indices; with more, the gaps between them are read too


@dataclass(frozen=True)
class FileVariable:
    """An array that has not been read. A dimension that the file does not name is ""."""

    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Sequence[Rows]], Block]
    """The outer product of ascending indices, one array a dimension. Missing values are NaN."""
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_text(self) -> bool:
        """Whether it holds labels."""
        return self.dtype.kind in "SU"

    @property
    def is_numeric(self) -> bool:
        """Whether it holds real numbers."""
        return self.dtype.kind in "fiub"

    def whole(self) -> Block:
        """All of it."""
        return self.read([np.arange(size) for size in self.shape])


Variables: TypeAlias = dict[str, FileVariable]
"""By name. One in a group is `group/name`."""


def read_by_slices(
    read: Callable[[tuple[slice, ...]], Block],
    indices: Sequence[Rows],
    chunks: Sequence[int] | None,
    fixed: tuple[slice, ...] = (),
) -> Block:
    """An outer product of indices, from a library that reads hyperslabs."""
    axis = len(fixed)
    if axis == len(indices):
        return read(fixed)
    wanted = indices[axis]
    cuts = np.diff(wanted) > 1
    window = _CHUNKS_A_READ * chunks[axis] if chunks else None
    if cuts.sum() > _MOST_RUNS:
        others = math.prod(each.size for each in indices) // wanted.size
        cuts, window = np.zeros_like(cuts), max(1, _WINDOW_BYTES // (8 * others))
    if window:
        cuts |= np.diff(wanted // window) > 0
    parts = []
    for run in np.split(wanted, np.flatnonzero(cuts) + 1):
        span = slice(int(run[0]), int(run[-1]) + 1)
        part = read_by_slices(read, indices, chunks, (*fixed, span))
        parts.append(part if part.shape[axis] == run.size else part.take(run - run[0], axis))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def flat_positions(indices: Sequence[Rows], shape: Sequence[int]) -> Rows:
    """Where an outer product of indices lies in an array stored row by row."""
    positions = np.zeros((), np.intp)
    for own, size in zip(indices, shape, strict=True):
        positions = positions[..., None] * size + own
    return positions


def read_positions(stream: IO[bytes], start: int, dtype: np.dtype[Any], positions: Rows) -> Block:
    """The items at ascending positions of an array that begins at byte `start` of a stream.

    A memory map would count every page that a strided read touches as the process's memory.
    """
    flat, size = positions.ravel(), dtype.itemsize
    found, done = np.empty(flat.size, dtype), 0
    while done < flat.size:
        first = int(flat[done])
        stop = int(np.searchsorted(flat, first + max(1, _WINDOW_BYTES // size)))
        length = (int(flat[stop - 1]) - first + 1) * size
        stream.seek(start + first * size)
        data = stream.read(length)
        if len(data) < length:
            raise MalformedTableError("the file is truncated: it ends inside an array.")
        found[done:stop] = np.frombuffer(data, dtype)[flat[done:stop] - first]
        done = stop
    return found.reshape(positions.shape)


def check_length(length: int, needed: int) -> None:
    """Refuse a file that is shorter than its own header says."""
    if length < needed:
        raise MalformedTableError(
            f"the file is truncated: it has {length:,} bytes, and its header calls for {needed:,}."
        )
