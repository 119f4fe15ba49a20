"""The cells of a workbook or a database, written as the text that a table would have."""

from datetime import date, datetime, time, timedelta

from calibrant.tables.layout import TableLayout
from calibrant.tables.table import CELL_BREAK


def cell_text(cell: object, layout: TableLayout) -> str:
    """Text from which the parsers get this very number or date."""
    if cell is None:
        return ""
    if isinstance(cell, float):
        text = repr(cell)
        # A fourth decimal keeps a true number such as 1.234 from being ambiguous with thousands.
        text += "0" if text[-4:-3] == "." else ""
        return text.replace(".", layout.decimal or ".")
    if isinstance(cell, datetime):
        if layout.dates and "%" in layout.dates:
            return cell.strftime(layout.dates)
        return cell.isoformat(timespec="milliseconds")
    if isinstance(cell, date) and layout.dates and "%" in layout.dates:
        return cell.strftime(layout.dates)
    if isinstance(cell, time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    return " ".join(text.replace(CELL_BREAK, " ").split())
