"""Start and stop a study in a process of its own, which outlives the app."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import filelock
import psutil

from calibrant.api import STORE
from calibrant.errors import StudyError
from calibrant.formats.study_file import results_folder

_LOG_BYTES = 4000


class StudyProcess:
    """Whichever process runs a study file: one that the app started, or one from a terminal."""

    def __init__(self, file: Path) -> None:
        self._file, results = file, results_folder(file)
        self._log, self._lock = results / "app.log", results / f"{STORE}.lock"
        self._child: subprocess.Popen[bytes] | None = None
        self._was_running = False

    def start(self, *flags: str) -> None:
        """Run or resume, as `calibrant run` does with these flags."""
        if self.is_running():
            raise StudyError("this study is running already.")
        self._log.parent.mkdir(exist_ok=True)
        self._log.unlink(missing_ok=True)
        command = [sys.executable, "-P", "-m", "calibrant", "run", str(self._file)]
        with self._log.open("xb") as log:
            self._child = subprocess.Popen(
                [*command, *flags],
                cwd=self._file.parent,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=log,
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )

    def stop(self) -> None:
        """Interrupt it, as Ctrl-C does. Every finished run is kept."""
        if self._child and self._child.poll() is None:
            self._child.terminate()  # taken as Ctrl-C, and not ignored while Python starts
        elif holder := self._holder():
            with contextlib.suppress(psutil.NoSuchProcess):
                holder.send_signal(signal.SIGTERM if sys.platform == "win32" else signal.SIGINT)
        elif self.is_running():
            raise StudyError("another user or machine runs this study. Stop it there.")

    def is_running(self, *, unfinished: bool = True) -> bool:
        """Whether it runs. `unfinished` says whether its store leaves that open.

        Trying the lock holds it for an instant, in which a start from a terminal would be
        refused; so a study that is at rest is left alone.
        """
        if self._child and self._child.poll() is None:
            self._was_running = True
        elif unfinished or self._was_running:
            self._was_running = self._is_locked()
            if self._was_running:  # another process has taken over, so our own error is past
                self._child = None
        return self._was_running

    @property
    def error(self) -> str:
        """Why the process that the app started last gave up, if it did."""
        status = self._child.poll() if self._child else None
        if status in (None, 0, 130, -signal.SIGTERM) or not self._log.is_file():
            return ""
        with self._log.open("rb") as log:
            log.seek(max(0, self._log.stat().st_size - _LOG_BYTES))
            printed = log.read().decode(errors="replace")
        _, found, cause = f"\n{printed}".partition("\nError: ")
        return (
            cause.strip() if found else f"The study ended with status {status}.\n{printed}".strip()
        )

    def _is_locked(self) -> bool:
        if not self._lock.exists():
            return False
        try:
            with filelock.FileLock(self._lock, blocking=False):
                return False
        except filelock.Timeout:
            return True
        except OSError:  # a folder that may only be read
            return False

    def _holder(self) -> psutil.Process | None:
        """The oldest of this user's processes that has the store's lock open."""
        lock, user = str(self._lock.resolve()), psutil.Process().username()
        holders = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                is_other = process.pid != os.getpid() and process.username() == user
                if is_other and any(each.path == lock for each in process.open_files()):
                    holders.append((process.create_time(), process.pid, process))
        return min(holders)[2] if holders else None
