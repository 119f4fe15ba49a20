from collections.abc import Callable
from typing import Any

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from calibrant.errors import StudyError
from calibrant.series import DATE, Series
from calibrant.tables import (
    parse_date,
)

Read = Callable[..., Series]


def dated(*cells: str) -> str:
    return "date;q\n" + "".join(f"{cell};1\n" for cell in cells)


@pytest.mark.parametrize(
    ("cells", "style", "first"),
    [
        (["2020-04-03"], None, "2020-04-03"),
        (["2020/4/3 6:30"], None, "2020-04-03T06:30"),
        (["2020-04-03T06:30:00.25Z"], None, "2020-04-03T06:30:00.250"),
        (["2020-04-03 06:30+05:30"], None, "2020-04-03T01:00"),
        (["2020-04-03 24:00"], None, "2020-04-04"),
        (["2020-04"], None, "2020-04-01"),
        (["03.04.2020"], None, "2020-04-03"),
        (["03/04/2020", "13/04/2020"], None, "2020-04-03"),
        (["4/3/2020 12:05 AM", "4/13/2020 1:00 PM"], None, "2020-04-03T00:05"),
        (["03/04/2020"], "day-first", "2020-04-03"),
        (["04/03/20"], "month-first", "2020-04-03"),
        (["3-Apr-20"], None, "2020-04-03"),
        (["April 3, 2020"], None, "2020-04-03"),
        (["20200403"], "%Y%m%d", "2020-04-03"),
    ],
)
def test_reads_dates(read: Read, cells: list[str], style: str | None, first: str) -> None:
    [key] = read(dated(*cells), key="date", dates=style).keys
    assert key.dtype == DATE
    assert key[0] == np.datetime64(first)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (dated("03/04/2020", "04/04/2020"), 'line 2.*dates = "day-first"'),
        (dated("20/04/03"), "which part is the year"),
        (dated("13/04/2020", "04/14/2020"), "line 3.*not in the calendar"),
        (dated("2021-02-28", "2021-02-29"), "line 3.*not in the calendar"),
        (dated("2021-02-27", "today", "2021-02-28"), "line 3.*not a date"),
        (dated("2021-02-27 10:00Z", "2021-02-27 11:00"), "line 3.*time zone"),
        (dated("1", "", "3"), "line 3.*empty"),
        (dated("1", "about 2", "3"), "line 3"),
        (dated("1", "2", "1"), "lines 2 and 4 have the same key, date = 1. Set repeated"),
    ],
)
def test_ambiguous_keys_are_refused(read: Read, content: str, message: str) -> None:
    with pytest.raises(StudyError, match=message):
        read(content, key="date")


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("year,month,day,hour,minute,q\n2020,4,3,6,30,1\n", {"key": [1, 2, 3, 4, 5]}),
        ("DD MM YYYY hh mm q\n3 4 2020 6 30 1\n", {"key": [1, 2, 3, 4, 5]}),
        ("2020 4 3 6 30 1\n", {"key": [1, 2, 3, 4, 5]}),
        ("year,doy,time,q\n2020,94,06:30,1\n", {"key": ["year", "doy", "time"]}),
        ("date time q\n03.04.2020 06:30 1\n", {"key": ["date", "time"]}),
        ("time q\n2020-04-03 06:30:00 1\n", {"key": "time"}),
        ("d,t,q\n200403,0630,1\n", {"key": ["d", "t"], "dates": "%y%m%d %H%M"}),
    ],
)
def test_parts_of_a_date_become_one_key(read: Read, content: str, keys: dict[str, Any]) -> None:
    series = read(content, **keys)
    assert_array_equal(series.keys, [[np.datetime64("2020-04-03T06:30")]])
    assert series.values.tolist() == [1]


def test_impossible_day_is_not_carried_into_the_next_month(read: Read) -> None:
    with pytest.raises(StudyError, match=r"line 2.*31 is not a possible day"):
        read("year,month,day,q\n2020,4,31,1\n", key=["year", "month", "day"])


def test_other_keys_stay_beside_the_date(read: Read) -> None:
    series = read("well,yr,mo,dy,q\n B7 ,2020,4,3,1\n101,2020,4,3,2\n", key=[1, 2, 3, 4])
    assert series.key_names == ("well", "date")
    assert series.keys[0].tolist() == ["B7", "101"]


def test_long_identifiers_keep_every_digit(read: Read) -> None:
    names = ["12345678901234567", "12345678901234568"]
    assert read(dated(*names), key=1).keys[0].tolist() == names


@pytest.mark.parametrize(
    ("rule", "values"),
    [("mean", [3, 9]), ("first", [2, 9]), ("last", [4, 9]), ("keep", [np.nan, 9, 2, 4, np.nan])],
)
def test_duplicate_keys_follow_the_rule(read: Read, rule: str, values: list[float]) -> None:
    series = read("t,q\n5,\n1,9\n5,2\n5,4\n5,NA\n", key="t", repeated=rule)
    assert_array_equal(series.values, values)
    assert series.keys[0][:2].tolist() == [5, 1]


def test_one_date_must_be_unambiguous() -> None:
    assert parse_date(" 13/04/2020 ").dtype == DATE
    for text in ("03/04/2020", "2020", "now", "", "2020-02-30"):
        with pytest.raises(StudyError, match="2020-04-03"):
            parse_date(text)
