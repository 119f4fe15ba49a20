"""Times as files write them: years, zones, calendars, hour 24 and jumps, through whole studies."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import calibrant as cb
from calibrant.errors import StudyError
from calibrant.tables import TableLayout, read_series


@pytest.fixture
def read(tmp_path):
    def read(cells, header="time", output=False, **keys):
        rows = [f"{cell},{number}" for number, cell in enumerate(cells)]
        (tmp_path / "t.csv").write_text("\n".join([f"{header},q", *rows, ""]))
        layout = TableLayout(**{"column": "q", "key": header.split(","), **keys})
        return read_series(tmp_path / "t.csv", layout, output=output)

    return read


def texts(series):
    return [str(time) for time in series.keys[0].astype("datetime64[m]")]


@pytest.mark.parametrize(
    ("cells", "header", "keys"),
    [
        (["31DEC2021 2300", "31DEC2021 2400", "01JAN2022 0100"], "time", {"dates": "%d%b%Y %H%M"}),
        (["2021123123", "2021123124", "2022010101"], "time", {"dates": "%Y%m%d%H"}),
        ([" 12/31  23:00:00", " 12/31  24:00:00", " 01/01  01:00:00"], "Date/Time", {"year": 2021}),
        (["31.12. 23:00", "31.12. 24:00", "1.1. 01:00"], "time", {"year": 2021}),
        (["Dec 31 23:00", "Dec 31 24:00", "Jan 1 01:00"], "time", {"year": 2021}),
        (["1231 23", "1231 24", "0101 01"], "time", {"year": 2021, "dates": "%m%d %H"}),
        (["12,31,23", "12,31,24", "1,1,1"], "month,day,hour", {"year": 2021}),
        (["12/31,23:00", "12/31,24:00", "01/01,01:00"], "date,time", {"year": 2021}),
    ],
)
def test_hour_24_and_the_turn_of_a_year(read, cells, header, keys):
    series = read(cells, header, **keys)
    assert texts(series) == ["2021-12-31T23:00", "2022-01-01T00:00", "2022-01-01T01:00"]
    assert series.time.midnight == "24:00"


def test_times_of_day_show_the_order_of_dates_with_no_year(read):
    assert texts(read(["01/02 12:00", "01/03 00:00"], year=2022))[0] == "2022-01-02T12:00"
    with pytest.raises(StudyError, match="not in a leap year"):
        read(["02/28 12:00", "02/29 12:00"], year=2022)


@pytest.mark.parametrize(
    ("years", "year", "first", "is_doubted"),
    [
        ([66, 70], None, 1966, True),
        ([50, 55], None, 2050, True),
        ([98, 3], None, 1998, False),
        ([10, 15], 1910, 1910, False),
    ],
)
def test_two_digit_years(read, years, year, first, is_doubted):
    series = read([f"01-Oct-{each:02}" for each in years], year=year)
    assert texts(series)[0] == f"{first}-10-01T00:00"
    assert series.keys[0][0] < series.keys[0][1]
    assert bool(series.time.doubts) == is_doubted


def test_a_column_of_zones_orders_the_hour_that_comes_twice(read):
    cells = ["2022-11-06 00:00,CDT", "2022-11-06 01:00,CDT", "2022-11-06 01:00,CST"]
    expected = ["2022-11-06T05:00", "2022-11-06T06:00", "2022-11-06T07:00"]
    for zone in ("tz_cd", "America/Chicago"):
        assert texts(read(cells, "time,tz_cd", key="time", timezone=zone)) == expected
    with pytest.raises(StudyError, match="set timezone"):
        read(cells, "time,tz_cd", key="time")
    with pytest.raises(StudyError, match="neither a zone nor a column"):
        read(cells, "time,tz_cd", key="time", timezone="Chicago")


@pytest.fixture
def study(tmp_path):
    """Fit `a` times a table, as a command writes it, to observations."""

    def study(simulated, observed, sim="", obs="", more=""):
        (tmp_path / "shape.csv").write_text("time,q\n" + simulated)
        (tmp_path / "obs.csv").write_text("time,q\n" + observed)
        (tmp_path / "model.py").write_text("import shutil; shutil.copy('shape.csv', 'out.csv')")
        (tmp_path / "study.toml").write_text(
            '[model]\ncommand = "{{python}} -S model.py {{a}}"\nfiles = ["shape.csv", "model.py"]\n'
            "[parameters]\na = { min = 0, max = 1 }\n[method]\nname = 'sobol'\n[targets.y]\n"
            f'simulated = {{ file = "out.csv", column = "q", key = "time"{sim} }}\n'
            f'observed = {{ file = "obs.csv", column = "q", key = "time"{obs} }}\n{more}'
        )
        return cb.run(tmp_path / "study.toml", max_runs=1, workers=1, seed=1)

    return study


def test_a_corrected_zone_rescores_the_stored_run(study):
    tables = (
        "".join(f"2022-05-03 {hour:02}:00,{hour}\n" for hour in range(24)),
        "2022-05-03T12:00+09:00,12\n2022-05-03T15:00+09:00,15\n",
    )
    before = study(*tables)
    assert before.loss == 9
    assert "Set timezone in simulated" in before.warnings[0]
    after = study(*tables, sim=', timezone = "Asia/Tokyo"')
    assert (after.loss, after.warnings) == (0, [])
    assert after.runs.seconds.tolist() == before.runs.seconds.tolist()


def test_a_day_that_ends_at_24_00_pairs_with_its_date(study):
    ends = "".join(f"01/{day}  24:00:00,{day}\n" for day in (13, 14, 15))
    result = study(ends, "2022-01-13,13\n2022-01-15,15\n", sim=", year = 2022")
    assert (result.loss, result.warnings) == (0, [])


def test_a_360_day_table_is_summed_to_real_months(study):
    days = "".join(f"2021-{m:02}-{d:02},{m}\n" for m in (1, 2, 3) for d in range(1, 31))
    monthly = 'aggregate = { every = "month", by = "sum" }'
    result = study(days, "2021-01,30\n2021-02,60\n2021-03,90\n", more=monthly)
    assert (result.loss, result.warnings) == (0, [])


@pytest.mark.parametrize(("rule", "at_jump"), [("first", 2), ("last", 12)])
def test_repeated_picks_the_side_at_the_very_time_of_a_jump(study, rule, at_jump):
    rows = "0,2\n10,2\n20,2\n20,12\n30,12\n"
    result = study(rows, f"18,2\n20,{at_jump}\n25,12\n", sim=f', repeated = "{rule}"')
    assert (result.loss, result.warnings) == (0, [])


def test_a_non_detect_does_not_turn_its_period_into_a_limit(study):
    result = study(
        "0,4\n1,0.1\n2,0.1\n3,0.2\n", "0,6\n1,<1\n2,<1\n3,<1\n", more="aggregate.every = 2"
    )
    assert result.loss == pytest.approx(np.sqrt(1 / 2))


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_netcdf_bounds_give_the_periods_of_monthly_means(tmp_path, calendar):
    edges = xr.date_range("2020-01-01", periods=4, freq="MS", calendar=calendar, use_cftime=True)
    data = xr.Dataset(
        {"q": ("time", [1.0, 2, 3]), "bnds": (("time", "nv"), np.c_[edges[:-1], edges[1:]])},
        {"time": ("time", edges[1:], {"bounds": "bnds"})},
    )
    data.time.encoding["units"] = "days since 2020-01-01"
    data.to_netcdf(tmp_path / "q.nc")
    days = pd.date_range("2020-01-01", "2020-03-31")
    result = cb.calibrate(
        lambda a: pd.Series(days.month, days),
        {"a": (0, 1)},
        targets={
            "y": {"observed": {"file": str(tmp_path / "q.nc"), "variable": "q"}, "aggregate": {}}
        },
        method="sobol",
        max_runs=1,
    )
    assert (result.loss, result.warnings) == (0, [])


@pytest.mark.parametrize(
    ("cell", "form", "first"),
    [
        ("2020-W53", "%G-W%V", "2020-12-28T00:00"),
        ("2021-01", "%Y-%W", "2021-01-04T00:00"),
        ("202101", "%Y%U", "2021-01-03T00:00"),
    ],
)
def test_a_week_is_a_period_from_its_first_day(read, cell, form, first):
    series = read([cell], dates=form)
    assert (texts(series), series.time.period) == ([first], "P1W")


def test_a_format_reads_the_abbreviations_of_zones(read):
    series = read(["2021-11-07 01:00 MDT", "2021-11-07 01:00 MST"], dates="%Y-%m-%d %H:%M %Z")
    assert texts(series) == ["2021-11-07T07:00", "2021-11-07T08:00"]


@pytest.mark.parametrize(
    ("since", "year", "is_named"),
    [(1900, None, True), (2000, None, False), (1900, 1921, False), (None, None, True)],
)
def test_a_century_is_named_unless_the_other_side_settles_it(tmp_path, since, year, is_named):
    (tmp_path / "o.csv").write_text("date,q\n15.03.21,1\n20.07.22,1\n")
    output = pd.Series(1.0, pd.date_range(str(since), "2030")) if since else np.ones(2)
    observed = {"file": str(tmp_path / "o.csv"), "key": "date", "year": year}
    result = cb.calibrate(
        lambda x: output,
        {"x": (0, 1)},
        targets={"y": {"observed": observed}},
        method="sobol",
        max_runs=1,
    )
    assert any("from 2021 to 2022" in each for each in result.warnings) == is_named
