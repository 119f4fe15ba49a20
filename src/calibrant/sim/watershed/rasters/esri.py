"""ESRI ASCII grids, as the many programs that write them do."""

import math
import re
from pathlib import Path

import numpy as np

from calibrant.errors import StudyError, suggestion
from calibrant.series import Array
from calibrant.sim.watershed.rasters.raster import Georeference, Raster
from calibrant.tables import decode, parse_number
from calibrant.tables.table import quote

NO_DATA = -9999.0

_KEYS = (
    "ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy",
    "nodata_value",
)  # fmt: skip
_SYNONYMS = {
    "xllcentre": "xllcenter",
    "yllcentre": "yllcenter",
    "xdim": "dx",
    "ydim": "dy",
    "nodata": "nodata_value",
    "nodatavalue": "nodata_value",
    "no_data_value": "nodata_value",
}
_ENTRY = re.compile(r"([a-z_]+)[\s=:,;]*(.*?)[\s,;]*")
_MISSING_MARKS = ("nan", "na", "null", "*")
_NOT_A_GRID = (
    'this is neither GeoTIFF nor ESRI ASCII, which begins with "ncols" and "nrows". '
    "Save the grid as one of those."
)


def read(path: Path) -> Raster:
    """The grid, with the projection of the .prj file beside it."""
    text = decode(path.read_bytes())[0].replace("\ufeff", "").rstrip("\x1a")
    if not text.strip():
        raise StudyError("the file is empty.")
    if not re.search("ncols|nrows", text[:5000], re.IGNORECASE) or "\0" in text[:5000]:
        raise StudyError(_NOT_A_GRID)
    lines = ["" if line.lstrip().startswith("#") else line for line in text.splitlines()]
    header, start = _header(lines)
    rows, columns = _count(header, "nrows"), _count(header, "ncols")
    values = _values(lines, start, rows, columns)
    no_data = _number(header, "nodata_value", NO_DATA)
    # The header and the cells may spell a single-precision mark to different lengths.
    values[np.isclose(values, no_data, rtol=1e-5 * (abs(no_data) > 1e9), atol=0)] = np.nan
    beside = (path.with_suffix(suffix) for suffix in (".prj", ".PRJ"))
    projection = next((decode(file.read_bytes())[0] for file in beside if file.is_file()), "")
    return Raster(values, _frame(header, projection.strip("\ufeff \r\n")))


def write(raster: Raster, path: Path) -> None:
    """Save the grid, and its projection beside it."""
    frame, (rows, columns) = raster.frame, raster.values.shape
    dx, dy = frame.cell
    header = {"ncols": columns, "nrows": rows, "xllcorner": frame.west, "yllcorner": frame.south}
    header |= {"cellsize": dx} if math.isclose(dx, dy) else {"dx": dx, "dy": dy}
    lines = "\n".join(f"{k} {v:.15g}" for k, v in (header | {"NODATA_value": NO_DATA}).items())
    np.savetxt(path, np.nan_to_num(raster.values, nan=NO_DATA), "%.7g", header=lines, comments="")
    if frame.projection:
        path.with_suffix(".prj").write_text(frame.projection, encoding="utf-8")


def _header(lines: list[str]) -> tuple[dict[str, str], int]:
    """The entries, and the index of the first line after them."""
    header: dict[str, str] = {}
    for index, line in enumerate(lines):
        bare = line.strip().lower().replace('"', "")
        if not bare.strip(",;"):
            continue
        entry = _ENTRY.fullmatch(bare)
        if not entry or entry[1] in _MISSING_MARKS:
            return header, index
        key = _SYNONYMS.get(entry[1], entry[1])
        if key in header:
            raise StudyError(f"line {index + 1}: the header has {key} twice. Remove one.")
        if key in _KEYS:
            header[key] = entry[2]
        elif key != "byteorder":
            raise StudyError(
                f"line {index + 1}: {quote(line)} is no part of an ESRI ASCII header."
                f"{suggestion(key, _KEYS) or ' Remove the line.'}"
            )
    return header, len(lines)


def _number(header: dict[str, str], key: str, default: float | None = None) -> float:
    if key not in header:
        if default is None:
            raise StudyError(f"the header has no {key}. Add a line for it.")
        return default
    try:
        value = _parsed(header[key].replace(",", "."))
        if math.isfinite(value) or key == "nodata_value":
            return value
    except ValueError:
        pass
    raise StudyError(f"the header's {key} is {quote(header[key])}. Give one number.")


def _count(header: dict[str, str], key: str) -> int:
    count = _number(header, key)
    if count < 1 or not count.is_integer():
        raise StudyError(f"the header's {key} is {count:g}. Give a whole number from 1 up.")
    return int(count)


def _frame(header: dict[str, str], projection: str) -> Georeference:
    if len(sizes := header.get("cellsize", "").split()) == 2:
        header = header | {"dx": sizes[0], "dy": sizes[1]}
    keys = ("dx", "dy") if header.keys() & {"dx", "dy"} else ("cellsize", "cellsize")
    dx, dy = (_number(header, key) for key in keys)
    if min(dx, dy) <= 0:
        raise StudyError(f"the header's cell size is {min(dx, dy):g}. Give a number above 0.")
    west = _number(header, "xllcorner", _number(header, "xllcenter", dx / 2) - dx / 2)
    south = _number(header, "yllcorner", _number(header, "yllcenter", dy / 2) - dy / 2)
    return Georeference(west, south, (dx, dy), projection)


def _values(lines: list[str], start: int, rows: int, columns: int) -> Array:
    body = "\n".join(lines[start:]).replace(";", " ").replace('"', "")
    if "," in body:
        # Commas separate the values if blanks alone give too few, or if they follow the numbers.
        separates = len(body.replace(",", " ").split()) == rows * columns or "." in body
        body = body.replace(",", " " if separates else ".")
    parsed = [
        (number, _row(line, number))
        for number, line in enumerate(body.split("\n"), start + 1)
        if line.strip()
    ]
    count, lengths = sum(row.size for _, row in parsed), {row.size for _, row in parsed}
    if count != rows * columns:
        odd = [(n, row.size) for n, row in parsed if row.size != columns and columns in lengths]
        place = f" Line {odd[0][0]} has {odd[0][1]:,}." if odd else ""
        raise StudyError(
            f"the header promises {rows:,} rows of {columns:,} values, or {rows * columns:,}, "
            f"but there are {count:,}.{place} Correct the header, or save the grid again."
        )
    if lengths == {rows} and 1 != rows != columns != 1:
        raise StudyError(
            f"the header promises {rows:,} rows of {columns:,} values, but there are {columns:,} "
            f"rows of {rows:,}. Swap ncols and nrows."
        )
    return np.concatenate([row for _, row in parsed]).reshape(rows, columns)


def _row(line: str, number: int) -> Array:
    cells = line.split()
    try:
        if "_" not in line:
            return np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        pass
    try:
        return np.array([_parsed(cell) for cell in cells])
    except ValueError as error:
        raise StudyError(
            f"line {number}: {error}. Correct it, or write NODATA_value there."
        ) from None


def _parsed(cell: str) -> float:
    return math.nan if cell.lower() in _MISSING_MARKS else parse_number(cell)
