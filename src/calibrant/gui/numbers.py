"""The numbers in a text file, where they stand, and what each might be called."""

import re
from collections.abc import Collection
from typing import NamedTuple

from calibrant.tables import parse_number

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
# Of an expression, `name` is the first that is no function's.
_PLACEHOLDER = (
    r"\{\{(?:[-+*/(\d. \t]|\w+\()*?(?<![\w.])(?P<name>[^\W\d][\w.-]*+)(?!\()"
    r"(?:\([^(){}]*\)|\[[^\]{}]*\]|,(?=[^({}]*\))|[^{},;\r\n])*+\}\}"
)
# Not the digits of a name (R1), a version (1.2.3), a date or a time. A unit may follow (10k).
_TOKEN = re.compile(
    rf"(?P<placeholder>{_PLACEHOLDER})"
    r"|\d{4}-\d\d-\d\d(?:T[\d:.]+)?|\d+(?:/\d+){2}|\d+(?::\d\d)+|\d+(?:\.\d+){2,}"
    rf"|(?P<number>(?:(?<![\w.])|(?<=\d)(?=-\d*\.))(?>{NUMBER}))(?![^\W\d]*[\d_])"
)
_WORD = r"[^\W\d]\w*"


class Token(NamedTuple):
    """A number, or the placeholder of the parameter `name`, from `start` to `end` of its line."""

    line: int
    start: int
    end: int
    text: str
    name: str = ""

    @property
    def value(self) -> int | float:
        """The number, whole if it is written so."""
        return (
            int(self.text) if re.fullmatch(r"[-+]?\d{1,15}", self.text) else parse_number(self.text)
        )


def lines_of(text: str) -> list[str]:
    """The lines, each with its own ending."""
    return re.findall(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text)


def tokens_in(line: str, index: int) -> list[Token]:
    """The numbers and placeholders of the line with this index."""
    return [
        Token(index, *match.span(), match[0], match["name"] or "")
        for match in _TOKEN.finditer(line)
        if match.lastgroup
    ]


def name_for(lines: list[str], token: Token, taken: Collection[str], otherwise: str) -> str:
    """A free name from the words around a number: its label, or else its line's first word."""
    before, after = lines[token.line][: token.start], lines[token.line][token.end :]
    before, after = (re.sub(_PLACEHOLDER, "0", each) for each in (before, after))
    guesses = (
        re.search(rf"({_WORD}(?: {_WORD})?)(?:\s*[(\[][^()\[\]]*[)\]])?[\"']?\s*:\s*$", before),
        re.search(rf"({_WORD})(?:\s*[(\[][^()\[\]]*[)\]])?[\"']?\s*(?:=|<-|>)[\s\"']*$", before),
        re.match(rf"\W*({_WORD})", before),
        re.search(rf"[\s#!;]({_WORD})", after),
    )
    word = next((guess[1] for guess in guesses if guess), "")
    return free_name(word, taken, otherwise)


def free_name(words: str, taken: Collection[str], otherwise: str) -> str:
    """Words as a name that is not taken."""
    name = re.sub(r"^[\d_]+", "", re.sub(r"\W+", "_", words.lower())).strip("_")[:40] or otherwise
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(each for each in (name, *numbered) if each not in taken)
