"""Parquet, through pyarrow, a batch of rows at a time."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from calibrant.tables.binary.columnar import ColumnSource
from calibrant.tables.layout import TableLayout

# Heuristics, checked by benchmarks/binary_memory.py.
_BATCH_ROWS, _BATCH_CELLS = 65_536, 500_000
_BUFFER_BYTES = 65_536  # for each column


@contextlib.contextmanager
def opened(path: Path, layout: TableLayout) -> Iterator[ColumnSource]:
    """The file's one table."""
    with (
        path.open("rb") as stream,
        parquet.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file,
    ):
        yield _ParquetTable(file)


class _ParquetTable(ColumnSource):
    def __init__(self, file: Any) -> None:
        self._file, self.names = file, file.schema_arrow.names

    def count(self) -> int:
        return int(self._file.metadata.num_rows)

    def distinct(self, column: int) -> list[Any]:
        found: dict[Any, None] = {}
        for (cells,) in self._batches([column]):
            found.update(dict.fromkeys(_python(cells.unique())))
        return list(found)

    def rows(self, columns: Sequence[int], where: Mapping[int, list[Any]]) -> Iterator[Any]:
        kept = [set(values) for values in where.values()]
        for batch in self._batches([*columns, *where]):
            mask = np.ones(len(batch[0]), dtype=bool)
            for cells, values in zip(batch[len(columns) :], kept, strict=True):
                coded = cells.dictionary_encode(null_encoding="encode")
                is_kept = np.array([each in values for each in _python(coded.dictionary)])
                mask &= is_kept[np.from_dlpack(coded.indices)]
            bits = pa.py_buffer(np.packbits(mask, bitorder="little"))
            chosen = pa.Array.from_buffers(pa.bool_(), mask.size, [None, bits])
            yield from zip(*(_python(c.filter(chosen)) for c in batch[: len(columns)]), strict=True)

    def _batches(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        names = [self.names[index] for index in columns]
        size = max(1, min(_BATCH_ROWS, _BATCH_CELLS // len(names)))
        own = list(dict.fromkeys(names))
        for batch in self._file.iter_batches(size, columns=own, use_threads=False):
            found = map(batch.column, names)
            yield [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in found]


def _python(cells: Any) -> list[Any]:
    if pa.types.is_float32(cells.type):  # 0.1, and not 0.10000000149
        cells = cells.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_timestamp(cells.type):
        cells = cells.cast(pa.timestamp("us", cells.type.tz), safe=False)
    elif pa.types.is_duration(cells.type):
        cells = cells.cast(pa.duration("us"), safe=False)
    found: list[Any] = cells.to_pylist()
    if pa.types.is_duration(cells.type):
        return [None if each is None else each.total_seconds() for each in found]
    if pa.types.is_decimal(cells.type):
        return [None if each is None else float(each) for each in found]
    return found
