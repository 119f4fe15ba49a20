"""A table that pyarrow gives in batches of rows."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from calibrant.tables.binary.columnar import ColumnSource


class ArrowTable(ColumnSource):
    """Rows are filtered a batch at a time, before any becomes a Python object."""

    @abstractmethod
    def batches(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        """These columns, as Arrow arrays, for one batch after another."""

    def distinct(self, column: int) -> list[Any]:
        found: dict[Any, None] = {}
        for (cells,) in self.batches([column]):
            found.update(dict.fromkeys(_python(cells.unique())))
        return list(found)

    def rows(self, columns: Sequence[int], where: Mapping[int, list[Any]]) -> Iterator[Any]:
        import pyarrow as pa

        kept = [set(values) for values in where.values()]
        for batch in self.batches([*columns, *where]):
            mask = np.ones(len(batch[0]), dtype=bool)
            for cells, values in zip(batch[len(columns) :], kept, strict=True):
                coded = cells.dictionary_encode(null_encoding="encode")
                is_kept = np.array(
                    [each in values for each in _python(coded.dictionary)], dtype=bool
                )
                mask &= is_kept[np.from_dlpack(coded.indices).astype(np.intp)]
            bits = pa.py_buffer(np.packbits(mask, bitorder="little"))
            chosen = pa.Array.from_buffers(pa.bool_(), mask.size, [None, bits])
            yield from zip(*(_python(c.filter(chosen)) for c in batch[: len(columns)]), strict=True)


def _python(cells: Any) -> list[Any]:
    import pyarrow as pa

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
