"""Apply a PEST instruction file to a model's output, in one forward pass."""

import math
import re

from calibrant.diagnostic import Diagnostic, warn
from calibrant.errors import OutputError
from calibrant.models.readers.instruction_file import READING, Instruction, InstructionFile
from calibrant.tables import parse_number

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?")


class _InstructionError(Exception):
    """An instruction cannot be followed; the message says why."""


class InstructionCursor:
    """A position in an output: the line's number, and how many of its characters are consumed.

    `separators` delimit numbers, as blanks and commas do. PEST counts columns in bytes, which are
    not characters in a text that `is_utf8`.
    """

    def __init__(self, text: str, file: str, separators: str = "", *, is_utf8: bool = True) -> None:
        self._lines = text.removesuffix("\n").split("\n")
        self._file, self._is_utf8 = file, is_utf8
        self._separators = f" \t,{separators}"
        blank, separator = re.escape(f" \t{separators}"), re.escape(self._separators)
        self._word = re.compile(f"[{separator}]*+([^{separator}]+)")
        self._to_blank = re.compile(f"[^{blank}]*+[{blank}]+")
        self._number, self._line, self._column = 0, "", 0
        self._row: list[Instruction] = []
        self.shortened: list[Instruction] = []  # those whose columns have cut off only decimals

    def follow(self, instructions: InstructionFile) -> list[float]:
        """The values of the observations, in the order in which they are named."""
        values = []
        for row in instructions.rows:
            item, self._row = row[0], row
            try:
                for item in row[self._find_line(row) :]:
                    if item.kind not in READING:
                        self._move(item)
                    elif item.text:
                        values.append(_value(self._take(item), item.text))
                    else:
                        self._take(item)
            except _InstructionError as error:
                raise OutputError(
                    f"{self._file}, line {self._number}: {error} ({instructions.file}, line "
                    f"{item.line})"
                ) from None
        if self.shortened:
            first = self.shortened[0]
            message = (
                f"columns {first.first} to {first.last} cut the last decimals off {first.text} "
                f"({instructions.file}, line {first.line}), so it is read too coarsely."
            )
            warn(Diagnostic("fit", "doubtful", message, advice="Widen them, and any like them."))
        return values

    def _find_line(self, row: list[Instruction]) -> int:
        """Go to a row's line, and say how many of its items that has taken."""
        if row[0].kind == "advance":
            if self._number + row[0].first > len(self._lines):
                wanted, self._number = self._number + row[0].first, len(self._lines)
                raise _InstructionError(f"the file ends here, before line {wanted}")
            self._number += row[0].first
            self._line, self._column = self._lines[self._number - 1], 0
            return 1
        count = next((i for i, item in enumerate(row) if i and item.kind != "secondary"), len(row))
        markers = [item.text for item in row[:count]]
        for index in range(self._number, len(self._lines)):
            line = self._lines[index]
            if markers[0] in line and (column := _end_of_markers(line, markers)):
                self._number, self._line, self._column = index + 1, line, column
                return count
        self._number = min(self._number + 1, len(self._lines))
        wanted_text = " and then ".join(f'"{marker}"' for marker in markers)
        raise _InstructionError(f"no line from here on holds {wanted_text}")

    def _move(self, item: Instruction) -> None:
        line, column = self._line, self._column
        if item.kind == "secondary":
            self._column = _end_of_markers(line, [item.text], column)
            if not self._column:
                raise _InstructionError(f'there is no "{item.text}" after column {column}')
        elif item.kind == "blanks":
            match = self._to_blank.match(line, column)
            # Some writers of instruction files count a comma as a blank, where there is no other.
            self._column = match.end() if match else line.find(",", column) + 1
            if not self._column:
                raise _InstructionError(f"w finds no blank after column {column}")
        else:
            self._column = self._characters(item.first)
            if self._column > len(line):
                raise _InstructionError(f"the line ends before column {item.first}")
            if self._column < column:
                raise _InstructionError(f"t{item.first} would move back from column {column}")

    def _take(self, item: Instruction) -> str:
        """The text of a number."""
        line, name = self._line, item.text or "dum"
        if item.kind == "free":
            match = self._word.match(line, self._column)
            if not match:
                raise _InstructionError(f"the line ends before {name}")
            self._column = match.end()
            return self._up_to(item.until, *match.span(1)) if item.until else match[1]
        first, last = self._characters(item.first - 1), self._characters(item.last)
        match = self._word.match(line, max(first, self._column) if item.kind == "semi" else first)
        if not match or match.start(1) >= last:
            raise _InstructionError(f"columns {item.first} to {item.last} hold nothing for {name}")
        if item.kind == "fixed":
            self._column = last
            if item.text:
                self._check_whole(item, match.start(1), len(line[:last].rstrip(self._separators)))
            return line[first:last].strip(self._separators)
        start, end = match.span(1)
        while start and line[start - 1] not in self._separators:
            start -= 1
        if start < self._column and not _is_number(line[start:end]):
            start = self._column  # it touches what was read before it, as in x=1.5
        return self._up_to(item.until, start, end)

    def _check_whole(self, item: Instruction, start: int, end: int) -> None:
        """Refuse columns that take only part of a number, and so another value.

        Numbers may touch, as Fortran writes them. Where digits meet digits, only an instruction
        for the neighbouring columns shows that there are two.
        """
        line = self._line
        if not (line[max(start - 1, 0) : start] + line[end : end + 1]).strip(self._separators):
            return
        whole = next((each for each in _NUMBER.finditer(line) if each.end() > start), None)
        if whole is None or whole.start() > start or whole.end() < end:
            return
        left, right = whole.span()
        if whole[0][0] in "+-" and "." not in whole[0] and line[left - 1 : left].isalnum():
            left += 1  # a hyphen, as in a date
        fixed = [each for each in self._row if each.kind == "fixed"]
        is_run_together = line[left - 1 : left].isdigit() and line[left] == "."
        has_left = is_run_together or any(each.last == item.first - 1 for each in fixed)
        has_right = line[right : right + 1] == "." and "." in whole[0]
        has_right = has_right or any(each.first == item.last + 1 for each in fixed)
        if has_left and line[start - 1 : start] not in "+-" and line[start] not in "+-":
            left = start
        if has_right and line[end - 1] not in "+-" and line[end : end + 1] not in "eEdD":
            right = end
        taken, number = line[start:end], line[min(left, start) : right]
        if not (_is_number(taken) and _is_number(number)):
            return
        is_decimal = re.fullmatch(r"[-+]?\d*\.\d+", taken)
        if is_decimal and re.fullmatch(rf"{re.escape(taken)}\d*[1-9]\d*", number):
            self.shortened.append(item)
        elif parse_number(taken) != parse_number(number):
            raise _InstructionError(
                f'columns {item.first} to {item.last} cut "{number}", so {item.text} would be '
                f"{taken}. Widen them; or if two numbers touch there, read the other as [dum]"
            )

    def _up_to(self, marker: str, start: int, end: int) -> str:
        if marker and 0 <= (found := self._line.find(marker, start + 1)) < end:
            end = found
        self._column = end
        return self._line[start:end]

    def _characters(self, columns: int) -> int:
        if not self._is_utf8 or self._line.isascii():
            return columns
        data = self._line.encode()
        return len(data[:columns].decode(errors="ignore")) + max(0, columns - len(data))


def _end_of_markers(line: str, markers: list[str], column: int = 0) -> int:
    """The column on which the last of the markers ends; 0 if they are not all there, in turn."""
    for marker in markers:
        found = line.find(marker, column)
        if found < 0:
            return 0
        column = found + len(marker)
    return column


def _value(text: str, name: str) -> float:
    try:
        value = parse_number(text)
    except ValueError:
        why = " (Fortran's mark for a number too wide)" if "**" in text else ""
        raise _InstructionError(f'{name} is "{text[:40]}", which is not a number{why}') from None
    if not math.isfinite(value):
        raise _InstructionError(f"{name} is {text[:40]}")
    return value


def _is_number(text: str) -> bool:
    try:
        parse_number(text)
    except ValueError:
        return False
    return True
