"""Classify cells and lines, to tell data from the text around it."""

import re

from calibrant.tables.dates import is_date, is_time
from calibrant.tables.numbers import NA_VALUES, is_number

COMMENT = re.compile(r"\s*\"?(?:#(?!N/A|[A-Z/0]+[!?]|###)|#+(?=\s|$)|%+|!|//|```)")
"""Spreadsheet errors such as #DIV/0! begin like comments, but stand for a value."""
EMPTY = re.compile(r'(?:[\s,;|\0]++(?:"")?+|^""(?=[,;|\t]))*+')
RULE = re.compile(r"[\s+|:\0]*+[-=_~]{3}[-=_~\s+|:\0]*+")
FAILURE = re.compile(
    r"\b(?:err(?:or)?s?\b|fail|fatal|abort|diverg|overflow|exception|traceback|segmentation"
    r"|killed|invalid|abnormal|not converge)",
    re.IGNORECASE,
)
STANDALONE_NUMBER = re.compile(r"(?<![\w/^.,-])-?\d+(?:[.,]\d+)?(?![\w/^])")
"""A number that is a word by itself: in "about 3" and "<0.01", but not in "m3/s"."""

RUN_TOGETHER = re.compile(r"[-+.*]*+\d[-+.*\deEdD]*+")
"""Fortran's fields when no blank is left between them."""

_BRACKETED = re.compile(r"\(.*\)|\[.*\]|\{.*\}|<[^\d].*>")
_UNIT_WORD = re.compile(
    r"(?:[pnuµμmcdhkg]?(?:m|g|s|l|v|a|w|j|n|pa|hz|mol|ohm|ω|bar|wh|ev|f|t)|k|c|h|d|y|%|‰"
    r"|°[cfk]?|deg(?:ree)?s?[cfk]?|celsius|kelvin|rad|(?:sec(?:ond)?|min(?:ute)?|hour|hr|day|week"
    r"|month|year|yr|met(?:er|re)|volt|amp(?:ere)?|lit(?:er|re)|count|unit|case|cell|lb)s?"
    r"|in|inch(?:es)?|ft|feet|mi|cfs|cms|lps|gpm|mgd|mld|gal|acre|ac|ha|psi|atm|pp[mbt]|rpm|db"
    r"|percent|pct|people|persons|date|time|utc|gmt|iso|per|cu|sq|asl|[ymdhs]{2,8})[²³¹]?"
)
_WORDS = re.compile(r"[^\s\d/*^.·:()\[\]⁻_-]+")
_USGS_FORMAT = re.compile(r"\d+[sdn]")


def is_content(line: str) -> bool:
    """Whether a line is more than a comment, a ruled line or empty cells."""
    return not (EMPTY.fullmatch(line) or COMMENT.match(line) or RULE.fullmatch(line))


def is_value(cell: str) -> bool:
    """Whether a trimmed cell is a number, date or time, or Fortran's stars in place of one."""
    return is_number(cell) or is_date(cell) or is_time(cell) or set(cell) == {"*"}


def is_missing(cell: str) -> bool:
    """Whether a trimmed cell marks a missing value."""
    return cell.casefold() in NA_VALUES or not cell.strip("-.?")


def looks_like_row(line: str) -> bool:
    """Whether at least half of the words are values, or numbers that have run together."""
    words = [word for word in line.split() if not is_missing(word) or is_value(word)]
    values = sum(bool(RUN_TOGETHER.fullmatch(word)) or is_value(word) for word in words)
    return 2 * values >= max(len(words), 1) and not COMMENT.match(line)


def is_unit(cell: str) -> bool:
    """Whether a trimmed cell reads as a unit of measurement."""
    if _BRACKETED.fullmatch(cell) or _USGS_FORMAT.fullmatch(cell):
        return True
    if is_missing(cell) or re.match(r"[-+<>]?\d(?!/|0\^)", cell):
        return False
    known = [bool(_UNIT_WORD.fullmatch(word)) for word in _WORDS.findall(cell.casefold())]
    return any(known) if "/" in cell else bool(known) and all(known)
