import contextlib
import gzip
import sqlite3

import numpy as np
import pandas as pd
import pytest

from calibrant.errors import OutputError, StudyError
from calibrant.tables import TableLayout, read_series
from calibrant.tables.binary import large_gzip

DAYS = pd.date_range("2020-01-01", periods=4)
FRAME = pd.DataFrame(
    {
        "date": DAYS.repeat(2),
        "well": ["B7", "B8"] * 4,
        "flag": ["A", "A", "P", "A", None, "A", "e", "A"],
        "head m": [1.234, 9, 2.5, 9, 3.5, 9, np.nan, 9],
    }
)
KEYS = {"column": "head_m", "key": "date", "where": {"well": "b7"}}


def read(path, output=False, **keys):
    return read_series(path, TableLayout(**keys), output=output)


def write_sqlite(path):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA journal_mode = WAL")
        FRAME.to_sql('my "heads"', connection, index=False)


WRITERS = {
    "a.parquet": lambda path: FRAME.to_parquet(path, row_group_size=3),
    "b.parquet": lambda path: (
        FRAME.astype({"well": "category", "head m": "float32"}).set_index("date").to_parquet(path)
    ),
    "a #1?.db": write_sqlite,
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(FRAME.to_csv(index=False).encode())),
}


@pytest.fixture(params=WRITERS)
def file(request, tmp_path):
    WRITERS[request.param](tmp_path / request.param)
    return tmp_path / request.param


def test_reads_as_the_same_table_in_text_does(file):
    before = file.read_bytes()
    series = read(file, **KEYS)
    np.testing.assert_array_equal(series.values, [1.234, 2.5, 3.5, np.nan])
    assert np.array_equal(series.keys[0], DAYS)
    assert (file.read_bytes(), list(file.parent.iterdir())) == (before, [file])


def test_keeps_the_rows_with_any_of_several_flags(file):
    series = read(file, **KEYS | {"where": {"well": "B7", "flag": ["A", ""]}})
    assert series.values.tolist() == [1.234, 3.5]


def test_a_missing_column_or_value_lists_those_that_exist(file):
    with pytest.raises(StudyError, match=r'no column "level". It has: .*well, flag, head m'):
        read(file, output=True, column="level", key="date")
    with pytest.raises(StudyError, match="It has: B7, B8"):
        read(file, **KEYS | {"where": {"well": "C"}})


def test_a_truncated_file_fails_the_run(file):
    data = file.read_bytes()
    for length in (len(data) - 1, len(data) // 2, 20):
        file.write_bytes(data[:length])
        with pytest.raises(OutputError):
            read(file, output=True, **KEYS)


@pytest.fixture
def database(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "a.db")) as connection:
        connection.executescript("""
            PRAGMA journal_mode = WAL;
            CREATE TABLE notes (text); CREATE TABLE out (t, site, q);
            CREATE INDEX by_site ON out (site, q);
            INSERT INTO out VALUES (1, 'a', 5), (2, 'a', 4), (1, 'b', 6);
        """)
        yield tmp_path / "a.db"  # still open, so its rows are only in the write-ahead log


def test_reads_a_table_or_a_query_in_its_own_order(database):
    assert read(database, table="out", column="q", where={"site": "a"}).values.tolist() == [5, 4]
    query = "SELECT t, sum(q) FROM out GROUP BY t ORDER BY t DESC; "
    assert read(database, query=query, key="t").values.tolist() == [4, 11]
    with pytest.raises(StudyError, match="set `table` to one of: notes, out"):
        read(database, column="q")


@pytest.mark.parametrize(
    "query", ["DELETE FROM out", "SELECT z FROM out", "SELECT 1; DROP TABLE out"]
)
def test_a_query_can_only_select(database, query):
    with pytest.raises(StudyError, match=r"one SELECT statement.*out \(t, site, q\)"):
        read(database, query=query)
    assert read(database, table="out", column="q").values.size == 3


@pytest.mark.parametrize("footer", ["", "# a comment\r\n", "\r\nEnd of the record\r\n"])
def test_a_large_gzip_file_is_streamed_to_the_same_values(monkeypatch, tmp_path, footer):
    monkeypatch.setattr(large_gzip, "_LARGE_BYTES", 1000)
    monkeypatch.setattr(large_gzip, "_BLOCK_BYTES", 300)
    rows = "".join(f"{t}; {well};{t},{t % 7}\r\n" for t in range(200) for well in "AB")
    text = f"Heads, 2020\r\n\r\n# in m\r\nt;well;h\r\nd;-;m\r\n{rows}{footer}"
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(text.encode()))
    keys = {"column": "h", "key": "t", "where": {"well": "B"}}
    assert (large_gzip.streamed(path, TableLayout(**keys), True) is None) == ("End" in footer)
    assert read(path, **keys).values.tolist() == [float(f"{t}.{t % 7}") for t in range(200)]
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(OutputError, match="truncated"):
        read(path, output=True, **keys)
