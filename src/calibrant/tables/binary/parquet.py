"""Parquet, through pyarrow, a batch of rows at a time."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from calibrant.tables.binary.arrow_table import ArrowTable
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


class _ParquetTable(ArrowTable):
    def __init__(self, file: Any) -> None:
        self._file, self.names = file, file.schema_arrow.names

    def count(self) -> int:
        return int(self._file.metadata.num_rows)

    def batches(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        names = [self.names[index] for index in columns]
        size = max(1, min(_BATCH_ROWS, _BATCH_CELLS // len(names)))
        own = list(dict.fromkeys(names))
        for batch in self._file.iter_batches(size, columns=own, use_threads=False):
            found = map(batch.column, names)
            yield [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in found]
