"""Stores of earlier formats: migrated in place by a writer, and left as they are by a reader."""

import sqlite3

from calibrant.engine.store.schema import FORMAT

# The columns that each format added, as (table, column, type). They are NULL in older rows.
_ADDED = {2: [("searches", "warm_start", "TEXT"), ("runs", "arrays", "BLOB")]}


def migrate(connection: sqlite3.Connection, version: int) -> None:
    """Bring a store up to `FORMAT` in one transaction, so a kill leaves one format or the other."""
    if version < FORMAT:
        connection.execute("BEGIN IMMEDIATE")
        with connection:
            for table, column, kind in _missing(version):
                connection.execute(f"ALTER TABLE {table} ADD COLUMN {column} {kind}")
            connection.execute(f"PRAGMA user_version = {FORMAT}")


def view_as_current(connection: sqlite3.Connection, version: int) -> None:
    """Make a store read as one of `FORMAT`, by temporary views that hide its own tables."""
    columns: dict[str, str] = {}
    for table, column, _ in _missing(version):
        columns[table] = f"{columns.get(table, '*')}, NULL AS {column}"
    for table, listed in columns.items():
        connection.execute(f"CREATE TEMP VIEW {table} AS SELECT {listed} FROM main.{table}")


def _missing(version: int) -> list[tuple[str, str, str]]:
    return [column for added, columns in _ADDED.items() if added > version for column in columns]
