"""The one table reader, for observations and for simulators' outputs.

A file goes one way: `files` (bytes) -> `encoding` or `workbook` (lines) -> `header` (the
`Outline` of its table) -> `body` (a `Table` of text) -> `reader` (a `Series`, of `numbers` and
`keys`).
`plain` is a short cut from text to `Table` for files that leave nothing to work out.
`sections` picks the lines under a heading, and `fixed` cuts those that blanks do not part.
"""

from calibrant.problem.tables.dates import parse_date
from calibrant.problem.tables.encoding import decode
from calibrant.problem.tables.files import MAX_BYTES
from calibrant.problem.tables.layout import Layout
from calibrant.problem.tables.numbers import parse_number
from calibrant.problem.tables.reader import read_series
from calibrant.problem.tables.records import read_records

__all__ = [
    "MAX_BYTES",
    "Layout",
    "decode",
    "parse_date",
    "parse_number",
    "read_records",
    "read_series",
]
