"""Find the header and the first row among titles, comments and units.

Every line under the header that is not plainly units counts as a row. A damaged one is then
reported when the rows are read, instead of being passed over.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

from calibrant.errors import StudyError
from calibrant.tables.body import ragged
from calibrant.tables.cells import (
    COMMENT,
    FAILURE,
    LOOSE_NUMBER,
    is_content,
    is_gap,
    is_value,
    looks_like_row,
)
from calibrant.tables.delimiters import (
    ALIGNED,
    filled,
    header_readings,
    likely_separators,
    split,
)
from calibrant.tables.names import squeeze, without_unit
from calibrant.tables.numbers import is_number
from calibrant.tables.sniffer import LONGEST_PREAMBLE, SAMPLE_ROWS, Sniffer, has_names
from calibrant.tables.structure import TableStructure
from calibrant.tables.table import DamageError, quote

_MOST_HEADERS_TRIED = 30
_COMMENTS_TRIED = 3


def find_structure(survey: Sniffer) -> TableStructure:
    """Find the table: by the names asked for if a line has them, or else by where values begin."""
    if survey.layout.header is not None:
        return _as_declared(survey)
    return _by_names(survey) or _by_values(survey)


def _as_declared(survey: Sniffer) -> TableStructure:
    line = next(survey.below(survey.layout.skip), None)
    if line is None:
        raise _no_rows(survey)
    if not survey.layout.header:
        return replace(_best(survey, survey.shapes(line)), start=line)
    # Bare numbers under a comment are the first row, and the comment is the header.
    text = survey.lines[line]
    cells = split(text, survey.separator or likely_separators([text])[0])
    comments = [i for i in range(survey.layout.skip, line) if COMMENT.match(survey.lines[i])]
    header = comments[-1] if comments and all(map(is_value, cells)) else line
    shapes = survey.shapes(header + 1)
    if found := _fitting(survey, shapes, header):
        return _past_units(survey, found)
    raise _misfit(survey, header, _best(survey, shapes))


def _by_names(survey: Sniffer) -> TableStructure | None:
    layout, lines = survey.layout, survey.lines
    wanted = [name for name in layout.names_asked if not is_number(name)]
    if not wanted:
        return None
    words = [squeeze(without_unit(name)) for name in wanted]
    named: TableStructure | None = None
    commented: TableStructure | None = None
    misfit: DamageError | None = None
    tried = 0
    for line in range(layout.skip, min(len(lines), layout.skip + LONGEST_PREAMBLE)):
        best = named or commented
        if (best and line >= best.start) or tried == _MOST_HEADERS_TRIED:
            break
        squeezed = squeeze(lines[line])
        if not all(word in squeezed for word in words):
            continue
        tried += 1
        shapes = survey.shapes(line + 1)
        found = _fitting(survey, shapes, line, wanted)
        if not is_content(lines[line]):
            commented = found or commented
        elif found:
            named = found  # a title may hold the names too, so the last above the data wins
        elif shapes:
            readings = header_readings(lines[line], shapes[0].separator)
            if any(has_names(names, wanted) for names in readings):
                misfit = _misfit(survey, line, shapes[0])
    if misfit and not named:
        raise misfit
    best = named or commented
    return _past_units(survey, best) if best else None


def _by_values(survey: Sniffer) -> TableStructure:
    # A long preamble can fill the first sample, so the end of the table is looked at too.
    shapes = survey.shapes(survey.layout.skip, to_the_end=True)
    outline = _best(survey, [_with_any_header(survey, shape) for shape in shapes])
    if outline.header is not None and is_content(survey.lines[outline.header]):
        return _past_units(survey, outline)
    _refuse_doubtful_start(survey, outline)
    _refuse_doubtful_commas(survey, outline)
    return outline


def _fitting(
    survey: Sniffer, shapes: list[TableStructure], header: int, wanted: Sequence[str] = ()
) -> TableStructure | None:
    headed = (survey.with_header(shape, header, wanted) for shape in shapes)
    return max(filter(None, headed), key=lambda outline: outline.even, default=None)


def _best(survey: Sniffer, shapes: list[TableStructure]) -> TableStructure:
    if not shapes:
        raise _no_rows(survey)
    asked = (*(survey.layout.value_columns or [None]), *survey.layout.key_columns)
    needed = max([len(asked), *(number for number in asked if isinstance(number, int))])

    def merit(shape: TableStructure) -> tuple[bool, ...]:
        cells = shape.split(survey.lines[shape.start])
        lumped = any(
            " " in cell and not is_value(cell) and all(map(is_number, cell.split()))
            for cell in cells
        )
        # A header with commas in it speaks for commas, even if it also splits well at blanks.
        headed = shape.header is not None and not (
            shape.separator in ALIGNED and "," in survey.lines[shape.header]
        )
        whole = shape.even or (headed and shape.separator in ",;|")
        marked = shape.separator != "," or survey.layout.decimal != ","
        return shape.width >= needed, marked, not lumped, whole, headed

    return max(shapes, key=merit)


def _with_any_header(survey: Sniffer, shape: TableStructure) -> TableStructure:
    """The shape under the likeliest of the lines of names just above its first row."""
    block: list[TableStructure] = []
    for line in islice(survey.above(shape.start), SAMPLE_ROWS):
        units = [survey.is_units(shape, found.header or 0, strictly=True) for found in block]
        if not all(units) and not is_content(survey.lines[line + 1]):
            break
        if found := _as_names(survey, shape, line):
            block.append(found)
        elif not survey.output and (
            block
            or not (survey.may_be_row(shape, line) or survey.is_units(shape, line, strictly=False))
        ):
            break
    # Names such as "t" and "m" read as units too, so the top line is never taken for units.
    named = [
        found
        for found in block
        if found is block[-1] or not survey.is_units(shape, found.header or 0, strictly=True)
    ]
    whole = [found for found in named if all(found.values(found.names))] or named
    sound = [found for found in whole if not LOOSE_NUMBER.search(" ".join(found.names))] or whole
    # Of two such lines the upper may be a title, or the lower a row with text for its values.
    # Where the second can happen, taking the upper makes the doubt an error and not a lost row.
    careful = survey.output or shape.width == 1
    careful = careful or (len(shape.numeric) < shape.width and shape.separator not in ALIGNED)
    if sound:
        return sound[-1 if careful else 0]

    top = max(survey.layout.skip, shape.start - _COMMENTS_TRIED)
    comments = (i for i in reversed(range(top, shape.start)) if COMMENT.match(survey.lines[i]))
    return next(filter(None, (_as_names(survey, shape, line) for line in comments)), shape)


def _as_names(survey: Sniffer, shape: TableStructure, line: int) -> TableStructure | None:
    found = survey.with_header(shape, line)
    if found is None or (found.width > 1 and len(set(found.names)) == 1):
        return None
    values = found.values(found.names)
    return None if any(map(survey.is_value, values)) or all(map(is_gap, values)) else found


def _past_units(survey: Sniffer, outline: TableStructure) -> TableStructure:
    """Start at the first line under the header that is not units."""
    names = outline.names
    for line in survey.below((outline.header or 0) + 1):
        if line >= outline.start or not survey.is_units(outline, line, strictly=survey.output):
            break
        units = next(header_readings(survey.lines[line], outline.separator))
        if len(units) == len(names):
            # Columns of one name are told apart by their units.
            names = [
                f"{name} ({unit.strip('()[]')})"
                if name and unit and names.count(name) > 1
                else name
                for name, unit in zip(names, units, strict=True)
            ]
    text = survey.lines[line]
    if survey.output and line < outline.start and not survey.may_be_row(outline, line):
        raise DamageError(
            f"line {line + 1}: {quote(text)} stands where the first row should be. If it belongs "
            f"to the heading, give columns by number, skip = {outline.start} and header = false."
        )
    return replace(outline, start=line, names=names)


def _refuse_doubtful_start(survey: Sniffer, outline: TableStructure) -> None:
    """Without a header, nothing marks where the rows begin but their own look."""
    line = next(survey.above(outline.start), None)
    if line is None:
        return
    text = survey.lines[line]
    count = filled(outline.split(text)) if line + 1 == outline.start else 0
    short_header = outline.separator not in ALIGNED and count > 1
    lone_row = next(survey.below(outline.start + 1), None) is None
    failed = FAILURE.search(text) or (lone_row and count > outline.width)
    if survey.may_be_row(outline, line) or short_header or (survey.output and failed):
        raise DamageError(
            f"line {line + 1}: {quote(text)} does not fit the rows below it, as header or as data. "
            f"Set skip = {line + 1} to pass over it, header = true if it names the columns, "
            "or header = false if it is data."
        )


def _refuse_doubtful_commas(survey: Sniffer, outline: TableStructure) -> None:
    layout = survey.layout
    if survey.output or survey.separator or layout.decimal or layout.key:
        return
    if (outline.separator, outline.width, layout.column) != (",", 2, 1):
        return
    rows = islice(survey.below(outline.start), SAMPLE_ROWS)
    if all(is_number(survey.lines[line]) for line in rows):
        raise StudyError(
            f"line {outline.start + 1}: {quote(survey.lines[outline.start])} may be two columns "
            'or one number. Set separator = "," for two, or decimal = "," for one.'
        )


def _misfit(survey: Sniffer, header: int, shape: TableStructure) -> DamageError:
    rows = list(islice(survey.below(header + 1), SAMPLE_ROWS))
    counts = [len(shape.split(survey.lines[row])) for row in rows]
    for names in header_readings(survey.lines[header], shape.separator):
        if len(names) in counts and len(names) > shape.width:  # so the rows are at fault
            row = rows[counts.index(shape.width)] if shape.width in counts else shape.start
            whole = replace(shape, width=len(names))
            return ragged(survey.lines[row], row + 1, shape.width, whole, survey.output, last=False)
    return DamageError(
        f"line {header + 1}: the header {quote(survey.lines[header])} does not match the "
        f"{shape.width} cells of line {shape.start + 1}. If the file is whole, set `separator` "
        f"or `widths`, or give columns by number with skip = {shape.start} and header = false."
    )


def _no_rows(survey: Sniffer) -> DamageError:
    skip = survey.layout.skip
    first = next(survey.below(skip), None)
    if first is None:
        return DamageError(f"the file has no rows{f' after skip = {skip}' if skip else ''}.")
    remedy = "" if survey.output else " Check the file, or set `separator`."
    if any(looks_like_row(survey.lines[i]) for i in islice(survey.below(skip), SAMPLE_ROWS)):
        remedy = " If its numbers touch, set `widths`."
    return DamageError(
        f"no row of numbers was found; line {first + 1} is {quote(survey.lines[first])}.{remedy}"
    )
