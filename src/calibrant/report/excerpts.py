"""Truncation of text, and decimation of series, that are too large for the page."""

import itertools
from collections.abc import Sequence

import numpy as np

from calibrant.errors import printable
from calibrant.series import Array, Rows


def shortened(text: str, most: int) -> str:
    """Printable text of at most so many characters. Both ends stay: errors come last."""
    if len(text) > most:
        half = (most - 1) // 2
        text = f"{text[:half]}…{text[-half:]}"
    return printable(text.replace("\r\n", "\n"))


def evenly(count: int, most: int) -> Rows:
    """At most so many of `count` rows, evenly spread, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def min_max_rows(columns: Sequence[Array], most: int) -> Rows:
    """Min-max decimation to at most `most` rows: each column's extremes in each bin."""
    count = columns[0].size
    if count <= most:
        return np.arange(count)
    bins = max((most - 2) // (2 * len(columns)), 1)
    edges = np.linspace(0, count, bins + 1).astype(int).tolist()
    rows = {0, count - 1}
    for start, end in itertools.pairwise(edges):
        for column in columns:
            part = column[start:end]
            rows.update((start + int(part.argmin()), start + int(part.argmax())))
    return np.array(sorted(rows))
