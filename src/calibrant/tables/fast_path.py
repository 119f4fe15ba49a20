"""A short cut for what most simulators write: perhaps one header, then only numbers.

It runs once per run, so it avoids all work by the cell. Whatever it takes, `header` and `body`
would read alike.
"""

import re

from calibrant.tables.delimiters import BLANKS
from calibrant.tables.layout import TableLayout
from calibrant.tables.table import Table

_NUMBER = r"[-+]?\.?\d[-+.:\deEdDT]*+"
_NAME = r"(?!(?i:nan?|inf|infinity|null|none)\b)[A-Za-z_][\w.^/()\[\]%-]*+"
_FORMS = {
    ",": (
        re.compile(rf" *{_NAME}(?:, *{_NAME})+ *"),
        re.compile(rf" *{_NUMBER}(?:, *{_NUMBER})+ *"),
    ),
    BLANKS: (
        re.compile(rf"\s*{_NAME}(?:\s+{_NAME})*\s*"),
        re.compile(rf"\s*{_NUMBER}(?:\s+{_NUMBER})*\s*"),
    ),
}
_IN_NUMBERS = b"0123456789+-.eEdDT: "
_DECIMAL_COMMAS = re.compile(r"\s*+[^\s,]++,\d++\s*|.*[^\s,] ++[^\s,].*")


def plain_table(text: str, layout: TableLayout) -> Table | None:
    """The table in `text`, whose lines end in LF, or None if it needs a closer look."""
    if layout.skip or layout.header is not None or layout.separator or layout.decimal:
        return None
    if layout.heading or layout.widths:
        return None
    first, _, rest = text.partition("\n")
    separator = "," if "," in first else BLANKS
    header, row = _FORMS[separator]
    joint = "," if separator == "," else None
    headed = header.fullmatch(first) is not None
    body = (rest if headed else text).rstrip("\n")
    # What is left without the numbers shows at once whether anything else is there.
    skeleton = body.encode().translate(None, _IN_NUMBERS)
    if skeleton.translate(None, b",\n" if joint else b"\t\n"):
        return None
    # Between tabs a cell may be empty, or hold a blank as in "1 234".
    if "\t" in body and (" " in body or "\t\t" in body or "\n\t" in f"\n{body}"):
        return None
    rows = body.split("\n")
    if not (row.fullmatch(rows[0]) and row.fullmatch(rows[-1])) or "---" in body:
        return None
    names = [cell.strip() for cell in first.split(joint)]
    width = len(names)
    if joint is None:
        even = set(map(len, map(str.split, rows))) == {width}
    else:
        even = skeleton + b"\n" == (b"," * (width - 1) + b"\n") * len(rows)
        # Without a header, "1,5" may be one number, and "1,5 2,5" two.
        even = even and (headed or not _DECIMAL_COMMAS.fullmatch(first)) and "\n," not in body
    if not even or (headed and len(set(names)) < width):
        return None
    lines = range(1 + headed, len(rows) + 1 + headed)
    return Table(names if headed else (), width, rows, lines, joint, separator)
