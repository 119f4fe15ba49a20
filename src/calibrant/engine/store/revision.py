"""The queries by which a study's runs are checked against its model, and revised."""

import json
from collections.abc import Sequence

from calibrant.engine.store.reader import StoreReader, among, columns
from calibrant.engine.store.rows import RunRow, StudyRow
from calibrant.engine.store.store import Store


def spread_runs(store: StoreReader, searches: Sequence[int], count: int) -> list[RunRow]:
    """Up to so many runs that have outputs, evenly spread over the order of finishing."""
    condition = f"{among(searches)} AND layout IS NOT NULL"
    [(first, last)] = store._all(f"SELECT min(id), max(id) FROM runs WHERE {condition}")
    if first is None:
        return []
    query = f"SELECT {columns(True)} FROM runs WHERE id >= ? AND {condition} ORDER BY id LIMIT 1"
    starts = {first + (last - first) * i // (count - 1) for i in range(count)}
    rows = {row[0]: RunRow(*row) for start in sorted(starts) for row in store._all(query, start)}
    return list(rows.values())


def batch_of(store: StoreReader, row: RunRow, most: int) -> list[RunRow]:
    """The runs of one call of a vectorized model. They were stored together, with equal times."""
    query = (
        f"SELECT {columns(False)} FROM runs "
        "WHERE id BETWEEN ? AND ? AND search = ? AND seconds = ? ORDER BY id"
    )
    found = store._all(query, row.id - most, row.id + most, row.search, row.seconds)
    return [RunRow(*each) for each in found]


def update_study(store: Store, row: StudyRow) -> None:
    """Write a study's fingerprint and `about`, and leave its place in the order of use."""
    store._all(
        "UPDATE studies SET fingerprint = ?, about = ? WHERE id = ?",
        *(json.dumps(row.fingerprint), json.dumps(row.about), row.id),
    )


def retract_runs(store: Store, after: int) -> None:
    """Delete the latest runs. A replay takes them for runs that were lost in flight."""
    store._all("DELETE FROM runs WHERE id > ?", after)
    store.last_id = after
