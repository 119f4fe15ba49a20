"""Detect a file's text encoding, such that decoding round-trips."""

import codecs
import re
from collections.abc import Iterator

from calibrant.errors import StudyError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_NON_ASCII_RUN = re.compile(rb"[\x80-\xff]{4}")
_SAMPLE_BYTES = 65536


def decode(data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Return the text and its codec. If detected, `text.encode(codec)` gives `data` back.

    A byte-order mark stays in the text as U+FEFF, and line ends are left alone.
    """
    if encoding is not None:
        try:
            return data.decode(check_encoding(encoding)), encoding
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise StudyError(
                f"line {line}: this is not {encoding} text. Correct `encoding`, or leave it out."
            ) from None
    for codec in _likely_codecs(data):
        try:
            text = data.decode(codec)
            if codec == "utf-8" or text.encode(codec) == data:
                return text, codec
        except UnicodeError:
            continue
    return data.decode("latin-1"), "latin-1"


def check_encoding(name: str) -> str:
    """Return `name` if it is a text encoding."""
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise StudyError(
            f'"{name}" is not a known encoding. Common ones are utf-8, utf-16 and cp1252.'
        ) from None
    return name


def _likely_codecs(data: bytes) -> Iterator[str]:
    for mark, codec in _BOMS:
        if data.startswith(mark):
            yield codec
    head = data[:256]
    if head.count(0) * 4 > len(head):
        yield "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    yield "utf-8"
    # Western text has its accents one or two at a time, and on so little a detector guesses
    # worse than assuming Windows' Western code page. Whole words of them mean another script.
    if word := _NON_ASCII_RUN.search(data):
        from charset_normalizer import from_bytes

        start = data.rfind(b"\n", 0, word.start()) + 1
        lines = data[start : start + _SAMPLE_BYTES].splitlines()
        if best := from_bytes(b"\n".join(line for line in lines if not line.isascii())).best():
            yield best.encoding
    yield "cp1252"
