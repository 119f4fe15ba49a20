import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from calibrant.errors import OutputError, StudyError
from calibrant.tables import TableLayout, read_series

# Written by gfortran with (F5.1,D11.4,D11.4,F8.4,F6.2,F7.1), and 6X where there is no flux.
LISTING = """\
 OXYGEN SAG MODEL V1.0   CASE: x
 KD =   0.350  KA =  0.8000D+00

   KM        BOD    DEFICIT      DO  FLUX   LOAD
  0.0 0.2500D+02-0.0000D+00  9.0000-35.00*******
  5.0 0.2393D+02-0.1018D+01  7.9820      95719.3
 10.0 0.2291D+02-0.1896D+01  7.1044      91621.9
 20.0 0.2099D+02-0.3289D+01  5.7112-29.3883945.7

 FINAL DO =  0.3960D+01
 NORMAL END OF RUN
"""
WIDTHS = [5, 11, 11, 8, 6, 7]


@pytest.mark.parametrize("widths", [None, WIDTHS])
@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ("bod", [25, 23.93, 22.91, 20.99]),
        ("deficit", [0, -1.018, -1.896, -3.289]),
        (4, [9, 7.982, 7.1044, 5.7112]),
        ("flux", [-35, np.nan, np.nan, -29.38]),
    ],
)
def test_cells_may_touch_overflow_or_be_blank(read, widths, column, expected):
    series = read(LISTING, output=True, column=column, key=1, widths=widths)
    assert_array_equal(series.values, expected)
    assert series.keys[0].tolist() == [0, 5, 10, 20]


@pytest.mark.parametrize("widths", [None, WIDTHS])
@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        (LISTING, "load", 'line 5, column "LOAD".*too wide'),
        (LISTING.replace("NORMAL END", "ABNORMAL END"), "do", "ABNORMAL"),
        (LISTING.replace(" 10.0 0.2", " solver gave up\n 10.0 0.2"), "do", "line 7"),
        (LISTING[: LISTING.index("621.9") - 12], "load", r"table\.csv"),
    ],
)
def test_malformed_output_still_fails_the_run(read, widths, text, column, cause):
    with pytest.raises(OutputError, match=cause):
        read(text, output=True, column=column, key="km", widths=widths)


def test_widths_may_stop_at_the_last_column_needed_and_a_title_may_hold_numbers(read):
    text = " 2020      12.5\n" + LISTING
    series = read(text, output=True, column="bod", key="km", widths=WIDTHS[:2])
    assert series.values.tolist() == [25, 23.93, 22.91, 20.99]


def test_a_misspelt_name_lists_the_true_ones(read):
    with pytest.raises(StudyError, match=r'KM, BOD, DEFICIT.*Did you mean "DEFICIT"'):
        read(LISTING, output=True, column="defecit", key="km")


def test_cells_that_always_touch_are_split_only_by_an_aligned_header_or_by_widths(read):
    rows = "  1.010.25100.5\n  2.011.50101.5\n  3.0 9.75102.5\n"
    assert read("    t    a    b\n" + rows, column="b").values.tolist() == [100.5, 101.5, 102.5]
    with pytest.raises(StudyError, match="widths"):
        read("  t    a     b\n" + rows.replace(" 9.75", "19.75"), column="b")
    assert read(rows, column=2, widths=[5, 5, 5]).values.tolist() == [10.25, 11.5, 9.75]


def test_a_column_may_be_mostly_or_wholly_blank(read):
    text = "day rain snow flow\n  1            2.5\n  2  0.4       2.7\n  3            2.6\n"
    assert_array_equal(read(text, column="rain", key="day").values, [np.nan, 0.4, np.nan])
    assert read(text, column="flow", key="day").values.tolist() == [2.5, 2.7, 2.6]


def test_a_blank_that_cannot_be_placed_is_blamed_on_its_own_line(read):
    with pytest.raises(StudyError, match=r'line 3: "2 2\.7" has 2 cells, but the table has 3'):
        read("day rain flow\n1 0.4 2.5\n2 2.7\n3 2.6\n4 2.5\n5 2.5\n", column="flow", key="day")


cells = st.none() | st.integers(-9999, 99999).map(lambda hundredths: hundredths / 100)


@settings(max_examples=60)
@given(rows=st.lists(st.tuples(cells, cells, cells), min_size=1, max_size=4))
def test_fixed_columns_are_never_misread(tmp_path_factory, rows):
    lines = ["   t     a     b     c"]
    for time, row in enumerate(rows):
        lines.append(f"{time:4d}" + "".join(" " * 6 if x is None else f"{x:6.2f}" for x in row))
    path = tmp_path_factory.getbasetemp() / "listing"
    path.write_text("\n".join(lines) + "\n")
    for index, name in enumerate("abc"):
        try:
            found = read_series(path, TableLayout(column=name, key="t"), output=True)
        except (OutputError, StudyError):
            continue
        assert_array_equal(found.values, np.array([row[index] for row in rows], dtype=float))
