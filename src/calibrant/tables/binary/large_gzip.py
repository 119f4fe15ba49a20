"""Gzipped text too large to unpack at once, streamed through pyarrow's CSV reader.

It serves a regular table with a delimiter. The usual sniffer finds the header in the first lines.
"""

import gzip
import zlib
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from calibrant.errors import StudyError
from calibrant.tables.binary.arrow_table import ArrowTable
from calibrant.tables.binary.columnar import narrowed
from calibrant.tables.cells import COMMENT
from calibrant.tables.header import find_structure
from calibrant.tables.layout import TableLayout
from calibrant.tables.sniffer import Sniffer
from calibrant.tables.structure import TableStructure
from calibrant.tables.table import MalformedTableError, Table

# Heuristics, checked by benchmarks/binary_memory.py.
_LARGE_BYTES = 10_000_000  # unpacked; as lines, text takes about ten times its size
_SAMPLE_BYTES = _BLOCK_BYTES = 500_000


def streamed(path: Path, layout: TableLayout, output: bool) -> tuple[Table, TableLayout] | None:
    """As `narrowed`; or None if the file is small or irregular, and so is to be read whole."""
    is_report = layout.heading or layout.widths or layout.end or layout.ignore or layout.component
    if is_report or layout.encoding or not find_spec("pyarrow"):
        return None
    try:
        with gzip.open(path) as file:
            sample = file.read(_SAMPLE_BYTES)
            if file.seek(_LARGE_BYTES) < _LARGE_BYTES:
                return None
        text = sample[: sample.rfind(b"\n")].decode("utf-8-sig")
        lines = text.replace("\r\n", "\n").split("\n")
        structure = find_structure(Sniffer(lines, layout, layout.separator, output))
    except (OSError, EOFError, zlib.error, UnicodeError, StudyError):
        return None
    if structure.delimiter not in (",", ";", "\t", "|"):
        return None
    try:
        table, own = narrowed(_GzippedTable(path, structure), layout, output=output)
    except OSError as error:
        raise MalformedTableError(f"this gzip file is truncated or damaged ({error}).") from None
    except StudyError:
        raise
    except ValueError:  # pyarrow's, for a footer or a ragged row
        return None
    table.delimiter = structure.delimiter
    return table, own


class _GzippedTable(ArrowTable):
    def __init__(self, path: Path, structure: TableStructure) -> None:
        self._path, self._structure = path, structure
        self.names = structure.names or [""] * structure.width

    def count(self) -> int:
        return sum(len(cells) for (cells,) in self.batches([0]))

    def batches(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        import pyarrow as pa
        from pyarrow import csv

        names, wanted = list(map(str, range(len(self.names)))), list(map(str, columns))
        reading = csv.ReadOptions(
            use_threads=False,
            block_size=_BLOCK_BYTES,
            skip_rows=self._structure.start,
            column_names=names,
        )
        parsing = csv.ParseOptions(
            delimiter=self._structure.delimiter,
            invalid_row_handler=lambda row: "skip" if COMMENT.match(row.text) else "error",
        )
        converting = csv.ConvertOptions(
            column_types=dict.fromkeys(wanted, pa.string()),
            include_columns=list(dict.fromkeys(wanted)),
        )
        with (
            pa.input_stream(self._path, compression="gzip") as stream,
            csv.open_csv(stream, reading, parsing, converting) as reader,
        ):
            for batch in reader:
                yield list(map(batch.column, wanted))
