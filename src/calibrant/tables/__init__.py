"""The one table reader, for observations and for simulators' outputs.

A file goes one way: `files` (bytes) -> `encoding` or `workbook` (lines) -> `header` (the
`Outline` of its table) -> `body` (a `Table` of text) -> `reader` (a `Series`, of `numbers` and
`keys`).
`plain` is a short cut from text to `Table` for files that leave nothing to work out.
`sections` picks the lines under a heading, and `fixed` cuts those that blanks do not part.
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
