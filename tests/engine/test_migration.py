"""A store of format 1 is migrated by the first writer, all or nothing, and never by a reader."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

import calibrant as cb
from calibrant.engine.store.store import opened

TABLES = ("studies", "searches", "documents", "runs")


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copy(Path(__file__).with_name("format_1") / "kinds/runs.db", tmp_path))


def query(path, statement):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(statement).fetchall()


def layout(path):
    columns = [query(path, f"PRAGMA table_info({table})") for table in TABLES]
    return query(path, "PRAGMA user_version"), columns


def test_gives_the_tables_of_a_new_store_and_keeps_every_cell(old, tmp_path):
    before = [query(old, f"SELECT * FROM {table}") for table in TABLES]
    for path in (old, tmp_path / "new.db"):
        with opened(path):
            pass
    assert layout(old) == layout(tmp_path / "new.db")
    for table, rows in zip(TABLES, before, strict=True):
        after = query(old, f"SELECT * FROM {table}")
        assert [row[: len(rows[0])] for row in after] == rows


@pytest.mark.parametrize("read_only", [False, True])
def test_reading_changes_no_byte(old, read_only):
    before = old.read_bytes()
    if read_only:
        old.chmod(0o444)
        old.parent.chmod(0o555)
    try:
        assert len(cb.load(old, study=1).runs) > 0
    finally:
        old.parent.chmod(0o755)
    assert old.read_bytes() == before
    assert list(old.parent.iterdir()) == [old]


KILLED = """
import os, sqlite3, sys
from calibrant.engine.store.migration import migrate
connection = sqlite3.connect(sys.argv[1], isolation_level=None)
connection.execute("PRAGMA cache_size = 0")  # changed pages reach the file before the commit
connection.set_trace_callback(lambda text: sys.argv[2] in text and os._exit(9))
migrate(connection, 1)
"""


@pytest.mark.parametrize("statement", ["ALTER TABLE runs", "COMMIT"])
def test_a_kill_part_way_leaves_format_1(old, statement):
    tables, runs = layout(old), cb.load(old).runs
    assert subprocess.run([sys.executable, "-c", KILLED, old, statement]).returncode == 9
    assert cb.load(old).runs.equals(runs)
    assert layout(old) == tables
    with opened(old):
        pass
    assert query(old, "PRAGMA user_version") == [(2,)]
    assert cb.load(old).runs.equals(runs)
