"""Numbers picked out of free text."""

import re
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field, field_validator

from calibrant.errors import OutputError
from calibrant.models.readers.reader import Reader, read_output_text
from calibrant.series import Series
from calibrant.study_keys import Missing
from calibrant.tables import parse_number
from calibrant.tables.labels import keyed
from calibrant.tables.layout import check_regex

# What follows a match that has stopped short of the number's end, as [\d.]+ does in 1.5e-3.
_REST_OF_NUMBER = re.compile(r"[eEdD][-+]?\d|\.\d")


class RegexReader(Reader):
    """The numbers that a regular expression finds."""

    regex: str = Field(
        description="Its group is the value. With `(?P<key>...)`, that group is the key. "
        "`^` and `$` match at each line."
    )
    match: Literal["all", "first", "last"] = Field("all", description="Which matches to take.")
    missing: Missing = Field([])

    @field_validator("regex")
    @classmethod
    def _check(cls, regex: str) -> str:
        return check_regex(regex)

    def read(self, path: Path) -> Series:
        pattern, text = re.compile(self.regex, re.MULTILINE), read_output_text(path)
        matches = list(pattern.finditer(text))
        if not matches:
            raise OutputError(f"nothing in {path.name} matches '{self.regex}'")
        matches = {"all": matches, "first": matches[:1], "last": matches[-1:]}[self.match]
        key = pattern.groupindex.get("key")
        groups = [group for group in range(1, pattern.groups + 1) if group != key] or [0]
        if "value" in pattern.groupindex:
            groups = [pattern.groupindex["value"]]
        found = [
            (match, group) for match in matches for group in groups if match[group] is not None
        ]
        values = np.array([self._number(match, group, path) for match, group in found])
        if key is None:
            return Series(values)
        return keyed(Series(values), [("key", [match[key] for match, _ in found])])

    def _number(self, match: re.Match[str], group: int, path: Path) -> float:
        def place() -> str:
            line = match.string.count("\n", 0, match.start(group)) + 1
            return f"{path.name}, line {line}"

        if _REST_OF_NUMBER.match(match.string, match.end(group)):
            raise OutputError(
                f'{place()}: the regex takes only "{match[group]}" of a longer number. '
                r"Capture it whole, as (\S+) does"
            )
        try:
            return parse_number(match[group].strip().rstrip(",;"))
        except ValueError:
            why = " (Fortran's mark for a number too wide)" if "**" in match[group] else ""
            raise OutputError(f'{place()}: "{match[group][:40]}" is not a number{why}') from None
