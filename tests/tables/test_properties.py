from collections.abc import Callable
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from calibrant.errors import OutputError, StudyError
from calibrant.series import DATE, Series
from calibrant.tables import (
    decode,
    parse_number,
    read_records,
)

Read = Callable[..., Series]

quick = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
finite = st.floats(allow_nan=False, allow_infinity=False)
separators = st.sampled_from([",", ";", "\t", " ", "   ", ", "])
scraps = st.lists(
    st.sampled_from(
        [
            *'\n\n\n,,;\t "#*-.|',
            "1",
            "2.5",
            "1,234",
            "t",
            "y",
            "nan",
            "(s)",
            "03/04/2020",
            "12:30",
            "é",
            "---",
        ]
    ),
    max_size=30,
).map("".join)


@quick
@given(st.binary() | st.builds(str.encode, st.text(), st.sampled_from(["utf-8-sig", "utf-16"])))
def test_decoding_round_trips(data: bytes) -> None:
    text, codec = decode(data)
    assert text.encode(codec) == data


@quick
@given(finite)
def test_fortran_numbers_keep_every_digit(value: float) -> None:
    mantissa, exponent = f"{value:.17e}".split("e")
    assert parse_number(f"{mantissa}D{exponent}") == value
    assert parse_number(f"{mantissa}{int(exponent):+04}") == value


@pytest.mark.parametrize("text", ["1_000", "", "1,5", "2020-01", "1.0D", "****", "0x10"])
def test_other_text_is_not_a_number(text: str) -> None:
    with pytest.raises(ValueError, match="not a number"):
        parse_number(text)


@quick
@given(
    rows=st.dictionaries(st.dates(date(1000, 1, 1)), finite | st.none(), min_size=1, max_size=8),
    separator=separators,
    comma=st.booleans(),
    style=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%Y/%m/%d"]),
    title=st.sampled_from(["", "Flow by date, gauge 7\n\n", "# saved 2020-01-01\n"]),
    units=st.booleans(),
    named=st.booleans(),
    line_end=st.sampled_from(["\n", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_way_of_saving_reads_the_same(
    read: Read,
    rows: dict[date, float | None],
    separator: str,
    comma: bool,
    style: str,
    title: str,
    units: bool,
    named: bool,
    line_end: str,
    encoding: str,
) -> None:
    mark = "," if comma and "," not in separator else "."
    table = [["Date", "Flow"], *[["-", "m³/s"]] * units] + [
        [day.strftime(style), "NA" if value is None else f"{value:.17e}".replace(".", mark)]
        for day, value in rows.items()
    ]
    text = title + "".join(separator.join(row) + line_end for row in table)
    series = read(text.encode(encoding), key="date" if named else 1)
    assert_array_equal(series.values, np.array(list(rows.values()), dtype=float))
    assert_array_equal(series.keys[0], np.array(list(rows), dtype=DATE))


@quick
@given(st.lists(finite, min_size=1, max_size=5), separators, st.booleans(), st.data())
def test_output_truncated_anywhere_fails_or_gives_its_first_rows(
    read: Read, values: list[float], separator: str, named: bool, data: st.DataObject
) -> None:
    text = "t,y,z\n" + "".join(f"{time},{value!r},0.5\n" for time, value in enumerate(values))
    text = text.replace(",", separator)
    cut = text[: data.draw(st.integers(0, len(text)))]
    with suppress(OutputError):
        found = read(cut, output=True, column="y" if named else 2, key=1).values.tolist()
        assert found == values[: len(cut.strip().splitlines()) - 1]


@quick
@given(st.lists(st.tuples(finite, finite), min_size=1, max_size=5), separators, st.booleans())
def test_fast_path_agrees_with_the_full_parser(
    read: Read, rows: list[tuple[float, float]], separator: str, headed: bool
) -> None:
    text = f"t{separator}y\n" * headed + "".join(f"{a!r}{separator}{b!r}\n" for a, b in rows)
    expected = [b for _, b in rows]
    assert read(text, column=2).values.tolist() == expected
    assert (
        read(text + "# a comment rules out the short cut\n", column=2).values.tolist() == expected
    )


@settings(quick, max_examples=300)
@given(
    scraps,
    st.sampled_from([{}, {"column": "y", "key": "t"}, {"column": 2}, {"key": [1, 2]}]),
    st.sampled_from([None, None, True, False]),
    st.booleans(),
)
def test_any_text_gives_a_series_or_a_message(
    read: Read, tmp_path: Path, text: str, keys: dict[str, Any], header: bool | None, output: bool
) -> None:
    with suppress(StudyError, OutputError if output else StudyError):
        series = read(text, output=output, header=header, **keys)
        assert all(len(key) == len(series.values) for key in series.keys)
    with suppress(StudyError):
        read_records(tmp_path / "table.csv")
