"""Start the model's processes, time them, bound their logs, and leave none behind."""

import contextlib
import itertools
import os
import secrets
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from calibrant.errors import OutputError
from calibrant.models.processes import watchdog
from calibrant.tables import MAX_BYTES

Process: TypeAlias = subprocess.Popen[bytes]

LOG_BYTES = 8_000_000
_TICK = 0.05
# A starting process briefly holds every file that any thread has open. If one is a program being
# copied for another run, Linux refuses to execute it until then ("Text file busy").
_STARTING = threading.Lock()
THREAD_SETTINGS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def allowed_cores() -> int:
    """The cores that this process may use, under its affinity and any container's quota."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, -(-quota // period))
    return cores


@dataclass(eq=False)
class RunWatch:
    """A stretch of work under supervision. `verdict` says why it was cut short, if it was."""

    mark: str
    timeout: float | None
    logs: Sequence[Path]
    outputs: Sequence[Path]
    started: float
    process: Process | None = None
    verdict: str = ""


class Supervisor:
    """Owns every process that a model starts."""

    def __init__(self, workers: int) -> None:
        self._variable = f"CALIBRANT_{secrets.token_hex(6).upper()}"
        share = str(max(1, allowed_cores() // workers))
        self._environment = (
            dict.fromkeys(THREAD_SETTINGS if workers > 1 else (), share) | os.environ
        )
        self._marks = itertools.count()
        self._watches: set[RunWatch] = set()
        self._closed = threading.Event()
        self._watchdog: Process = subprocess.Popen(
            [sys.executable, "-P", watchdog.__file__, self._variable],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self._patrol = threading.Thread(target=self._keep_watch, daemon=True)
        self._patrol.start()

    def new_mark(self) -> str:
        """A label for processes that are to end together."""
        return str(next(self._marks))

    def start(
        self, command: str | Sequence[str], mark: str, variables: Mapping[str, str], **options: Any
    ) -> Process:
        """Start a process, out of reach of the terminal's Ctrl-C, which is ours to handle."""
        if self._closed.is_set():
            raise OutputError("the study has stopped")
        environment = {**self._environment, **variables, self._variable: mark}
        with _STARTING:
            process: Process = subprocess.Popen(
                command, env=environment, start_new_session=True, **options
            )
        if self._closed.is_set():  # closed just now, too early to have seen this one
            self.end(mark, process)
        return process

    @contextlib.contextmanager
    def watching(
        self, mark: str, timeout: float | None, logs: Sequence[Path], outputs: Sequence[Path] = ()
    ) -> Iterator[RunWatch]:
        """End the marked processes on timeout, or if one of the `outputs` grows too large."""
        watch = RunWatch(mark, timeout, logs, outputs, time.monotonic())
        self._watches.add(watch)
        try:
            yield watch
        except KeyboardInterrupt:
            self.end(mark, watch.process)
            raise
        finally:
            self._watches.discard(watch)

    def end(self, mark: str, process: Process | None) -> None:
        """Kill a process and everything that it started."""
        running = [process.pid] if process and process.poll() is None else []
        watchdog.end_marked(self._variable, mark, running)
        if process:
            if running:
                end_group(process)
            process.wait()

    def close(self) -> None:
        """Kill whatever still runs."""
        self._closed.set()
        self._patrol.join()
        for watch in list(self._watches):
            self.end(watch.mark, watch.process)
        watchdog.end_marked(self._variable)
        self._watchdog.kill()
        self._watchdog.communicate()

    def _keep_watch(self) -> None:
        while not self._closed.wait(_TICK):
            for watch in list(self._watches):
                for log in watch.logs:
                    _shorten(log)
                if watch.timeout and time.monotonic() - watch.started > watch.timeout:
                    watch.verdict = f"timed out after {watch.timeout:g} s"
                elif any(_size(output) > MAX_BYTES for output in watch.outputs):
                    watch.verdict = f"printed more than the limit of {MAX_BYTES / 1e6:,.0f} MB"
                if watch.verdict and watch in self._watches:
                    self.end(watch.mark, watch.process)


def end_group(process: Process) -> None:
    """Kill what a process has left running in the background."""
    if sys.platform != "win32":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)


def exit_cause(status: int) -> str:
    """An exit status in words."""
    if status >= 0:
        return f"exited with status {status}"
    if -status in (signal.SIGTERM, signal.SIGINT):
        # A scheduler signals the whole job. Let our own signal arrive, so that the run counts
        # as interrupted, to be done again, and not as failed.
        time.sleep(0.5)
    with contextlib.suppress(ValueError):
        return f"was killed by {signal.Signals(-status).name} ({signal.strsignal(-status)})"
    return f"was killed by signal {-status}"


def tail(log: Path, size: int = 2000) -> str:
    """The end of a log."""
    try:
        with log.open("rb") as file:
            file.seek(max(0, _size(log) - size))
            return file.read(size).decode(errors="replace").replace("\0", "").strip()
    except OSError:
        return ""


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0


def _shorten(log: Path) -> None:
    """Keep only the end of a long log. Its writer appends, and so carries on from there."""
    if _size(log) > LOG_BYTES:
        with contextlib.suppress(OSError):
            end = tail(log, 64_000)
            os.truncate(log, 0)
            with log.open("a", encoding="utf-8") as file:
                file.write(f"[Calibrant dropped earlier output]\n{end}\n")
