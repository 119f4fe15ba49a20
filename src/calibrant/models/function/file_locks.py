"""File locks that make workers wait for one another where they write the same file.

Many libraries drive their engine through a file of a fixed name, such as temp.inp. Two workers in
one folder would then read each other's results, with no sign of it.
"""

import contextlib
import errno
import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

if sys.platform != "win32":
    import fcntl


class LockWait(NamedTuple):
    """A worker's message that it is blocked on a lock; with no `path`, that it has acquired it."""

    path: str = ""


class FileLocks:
    """A run that opens a file with O_TRUNC holds a lock on it until the run ends.

    Each lock is one byte of `lock_file`, so the system frees it when a worker is killed. Only what
    Python itself opens is seen, and nothing on Windows.
    """

    def __init__(self, lock_file: str, notify: Callable[[LockWait], None]) -> None:
        self._descriptor = os.open(lock_file, os.O_RDWR | os.O_CREAT, 0o600)
        self._notify, self._process = notify, os.getpid()
        self._in_run = self._holds = False
        sys.addaudithook(self._on_event)

    @contextlib.contextmanager
    def in_run(self) -> Iterator[None]:
        """Acquire locks as files are opened, and release them all at the end."""
        self._in_run = True
        try:
            yield
        finally:
            self._in_run = False
            if self._holds and sys.platform != "win32":
                self._holds = False
                fcntl.lockf(self._descriptor, fcntl.LOCK_UN)

    def _on_event(self, event: str, details: tuple[Any, ...]) -> None:
        if event != "open" or not self._in_run:
            return
        name, _, flags = details
        truncates = flags & os.O_TRUNC and not isinstance(name, int)
        if (
            truncates and os.getpid() == self._process
        ):  # a forked child must not wait for its parent
            path = os.path.realpath(os.fsdecode(name))
            if os.path.isfile(path) or not os.path.exists(path):  # noqa: PTH110, PTH113
                self._acquire(path)

    def _acquire(self, path: str) -> None:
        if sys.platform == "win32":
            return
        byte = int.from_bytes(hashlib.blake2b(os.fsencode(path), digest_size=7).digest())
        try:
            fcntl.lockf(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EAGAIN):  # a file system with no locks
                return
            self._notify(LockWait(path))
            try:
                fcntl.lockf(self._descriptor, fcntl.LOCK_EX, 1, byte)
            finally:
                self._notify(LockWait())
        self._holds = True
