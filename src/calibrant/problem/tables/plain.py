"""A short cut for what most simulators write: perhaps one header, then only numbers.

It runs once per run, so it avoids all work by the cell. Whatever it takes, `outline` and `body`
would read alike.
"""

import re
from itertools import repeat

from calibrant.problem.tables.layout import Layout
from calibrant.problem.tables.splitting import BLANKS
from calibrant.problem.tables.table import Table

_NUMBER = r"[-+]?\.?\d[-+.:\deEdDT]*"
_NAME = r"(?!(?i:nan?|inf|infinity|null|none)\b)[A-Za-z_][\w.^/()\[\]%-]*"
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
_ALLOWED = {",": b"0123456789+-.eEdDT: ,\n", BLANKS: b"0123456789+-.eEdDT: \t\n"}


def plain_table(text: str, layout: Layout) -> Table | None:
    """The table in `text`, whose lines end in LF, or None if it needs a closer look."""
    if layout.skip or layout.header is not None or layout.separator or layout.decimal:
        return None
    first, _, rest = text.partition("\n")
    separator = "," if "," in first else BLANKS
    header, row = _FORMS[separator]
    joint = "," if separator == "," else None
    headed = header.fullmatch(first) is not None
    body = (rest if headed else text).rstrip("\n")
    if not body.isascii() or body.encode().translate(None, _ALLOWED[separator]):
        return None
    if "---" in body or (joint and ",," in body):
        return None
    rows = body.split("\n")
    if not (row.fullmatch(rows[0]) and row.fullmatch(rows[-1])):
        return None
    cells = first.split(joint)
    width = len(cells)
    if joint is None:
        even = set(map(len, map(str.split, rows))) == {width}
    else:
        # Without a header, "1,5" may be one number, and "1,5 2,5" two.
        even = set(map(str.count, rows, repeat(joint))) == {width - 1}
        even = even and (headed or width > 2 or rows[0].count(".") > 1) and ",\n" not in body
    if not even:
        return None
    names = [cell.strip() for cell in cells] if headed else []
    return Table(names, width, rows, range(1 + headed, len(rows) + 1 + headed), joint, separator)
