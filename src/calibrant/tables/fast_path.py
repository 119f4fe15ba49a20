"""The fast path for what most simulators write: at most one header line, then only numbers.

It runs once per run, so it does no work per cell. Any file that it accepts, `header` and `body`
would read identically.
"""

import re

from calibrant.tables.delimiters import WHITESPACE
from calibrant.tables.layout import TableLayout
from calibrant.tables.table import Table

_NUMBER = r"[-+]?\.?\d[-+.:\deEdDT]*+"
_NAME = r"(?!(?i:nan?|inf|infinity|null|none)\b)[A-Za-z_][\w.^/()\[\]%-]*+"
_DIALECTS = {
    ",": (
        re.compile(rf" *{_NAME}(?:, *{_NAME})+ *"),
        re.compile(rf" *{_NUMBER}(?:, *{_NUMBER})+ *"),
    ),
    WHITESPACE: (
        re.compile(rf"\s*{_NAME}(?:\s+{_NAME})*\s*"),
        re.compile(rf"\s*{_NUMBER}(?:\s+{_NUMBER})*\s*"),
    ),
}
_IN_NUMBERS = b"0123456789+-.eEdDT: "
_DECIMAL_COMMAS = re.compile(r"\s*+[^\s,]++,\d++\s*|.*[^\s,] ++[^\s,].*")


def read_simple_table(text: str, layout: TableLayout) -> Table | None:
    """The table in `text`, whose lines end in LF, or None if it needs the full parser."""
    if layout.skip or layout.header is not None or layout.separator or layout.decimal:
        return None
    if layout.heading or layout.widths or layout.end or layout.ignore or layout.component:
        return None
    first, _, rest = text.partition("\n")
    delimiter = "," if "," in first else WHITESPACE
    header, row = _DIALECTS[delimiter]
    split_on = "," if delimiter == "," else None
    has_header = header.fullmatch(first) is not None
    body = (rest if has_header else text).rstrip("\n")
    # What is left without the numbers shows at once whether anything else is there.
    skeleton = body.encode().translate(None, _IN_NUMBERS)
    if skeleton.translate(None, b",\n" if split_on else b"\t\n"):
        return None
    # Between tabs a cell may be empty, or hold a blank as in "1 234".
    if "\t" in body and (" " in body or "\t\t" in body or "\n\t" in f"\n{body}"):
        return None
    rows = body.split("\n")
    if not (row.fullmatch(rows[0]) and row.fullmatch(rows[-1])) or "---" in body:
        return None
    names = [cell.strip() for cell in first.split(split_on)]
    width = len(names)
    if split_on is None:
        uniform = set(map(len, map(str.split, rows))) == {width}
    else:
        uniform = skeleton + b"\n" == (b"," * (width - 1) + b"\n") * len(rows)
        # Without a header, "1,5" may be one number, and "1,5 2,5" two.
        uniform = (
            uniform and (has_header or not _DECIMAL_COMMAS.fullmatch(first)) and "\n," not in body
        )
    if not uniform or (has_header and len(set(names)) < width):
        return None
    lines = range(1 + has_header, len(rows) + 1 + has_header)
    return Table(names if has_header else (), width, rows, lines, split_on, delimiter)
