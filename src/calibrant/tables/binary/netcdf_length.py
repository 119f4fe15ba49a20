"""The length that a classic NetCDF file should have, from its header (CDF-1, CDF-2 and CDF-5).

The library reads zeros past the end of a truncated file, and reports nothing.
"""

import math
from typing import IO

from calibrant.tables.table import MalformedTableError

_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)  # by nc_type


def classic_length(file: IO[bytes]) -> int:
    """Where the last value ends. The file stands after the letters CDF."""

    def number(size: int) -> int:
        if len(data := file.read(size)) < size:
            raise MalformedTableError("the file is truncated: it ends inside its header.")
        return int.from_bytes(data, "big")

    version = number(1)
    count_bytes, offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def items() -> range:
        number(4)  # the list's tag
        return range(number(count_bytes))

    def skip(item_bytes: int = 1) -> None:
        file.seek(_padded(number(count_bytes) * item_bytes), 1)

    def skip_attributes() -> None:
        for _ in items():
            skip()
            skip(_TYPE_BYTES[number(4)])

    records, lengths = number(count_bytes), []
    for _ in items():
        skip()
        lengths.append(number(count_bytes))
    skip_attributes()
    ends, in_records = [0], []
    for _ in items():
        skip()
        shape = [lengths[number(count_bytes)] for _ in range(number(count_bytes))]
        skip_attributes()
        size = _TYPE_BYTES[number(4)] * math.prod(filter(None, shape))
        number(count_bytes)  # the size again, which overflows for a large variable
        begin = number(offset_bytes)
        if shape[:1] == [0]:  # the unlimited dimension
            in_records.append((begin, size))
        else:
            ends.append(begin + size)
    is_streamed = records == 256**count_bytes - 1  # the count is then taken from the length
    if records and not is_streamed:
        sizes = [size for _, size in in_records]
        stride = sum(map(_padded, sizes) if len(sizes) > 1 else sizes)
        ends += [begin + (records - 1) * stride + size for begin, size in in_records]
    return max(ends)


def _padded(size: int) -> int:
    return -(-size // 4) * 4
