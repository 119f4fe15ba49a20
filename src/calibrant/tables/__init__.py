"""The table reader, for observations and for simulators' outputs.

The pipeline is `files` (bytes) -> `encoding` or `workbook` (lines) -> `sniffer` and `header` (the
dialect and header, as a `TableStructure`) -> `body` (a `Table` of text) -> `reader` (a `Series`,
parsed by `numbers` and `keys`). `fast_path` goes straight from text to `Table` for simple files.
`sections` selects the lines under a heading, and `fixed_width` splits undelimited lines.
`binary` reads arrays and databases.
"""

from calibrant.tables.dates import parse_date
from calibrant.tables.encoding import decode
from calibrant.tables.files import MAX_BYTES
from calibrant.tables.keys import as_key
from calibrant.tables.layout import TableLayout
from calibrant.tables.numbers import parse_number
from calibrant.tables.reader import read_series
from calibrant.tables.records import read_records

__all__ = [
    "MAX_BYTES",
    "TableLayout",
    "as_key",
    "decode",
    "parse_date",
    "parse_number",
    "read_records",
    "read_series",
]
