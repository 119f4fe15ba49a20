"""Keep the store's main file close behind its write-ahead log, so a copy of it holds the runs."""

import contextlib
import sqlite3
import threading
from collections.abc import Iterator

_INTERVAL = 0.5  # seconds; heuristic. A checkpoint with nothing to copy does not touch the disk.


@contextlib.contextmanager
def checkpointing(
    connection: sqlite3.Connection, writing: contextlib.AbstractContextManager[object]
) -> Iterator[None]:
    """Checkpoint from a thread, as the last quick runs may be followed by one that takes days.

    The thread has `connection` to itself, and takes turns with the writer by the lock `writing`.
    """
    done = threading.Event()

    def checkpoint() -> None:
        while not done.wait(_INTERVAL):
            # The log keeps what cannot be copied, and the writer reports a full disk.
            with writing, contextlib.suppress(sqlite3.Error):
                connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    thread = threading.Thread(target=checkpoint, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        connection.close()
