"""Call a function in worker processes, each of which may hang or crash on its own."""

import contextlib
import logging
import pickle
import queue
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from calibrant.errors import OutputError, printable
from calibrant.models.function.call import Call
from calibrant.models.function.file_locks import Waiting
from calibrant.models.function.serialisation import cannot_travel, pickled
from calibrant.models.model import Outcome, Task
from calibrant.models.processes.supervisor import RunWatch, Supervisor, exit_cause, tail

_SERVE = (
    "import sys; sys.path.append(sys.argv[1]); "
    "import calibrant.models.function.worker as w; w.serve()"
)
_BROKEN = (EOFError, OSError, pickle.UnpicklingError)


class _Worker:
    def __init__(self, supervisor: Supervisor, scratch: Path) -> None:
        self.mark = supervisor.new_mark()
        self.log = scratch / f"worker-{self.mark}.log"
        command = [sys.executable, "-P", "-c", _SERVE, str(Path(__file__).parents[3])]
        with self.log.open("ab") as log:
            self.process = supervisor.start(
                command, self.mark, {}, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log
            )

    def ask(self, message: object) -> Any:
        assert self.process.stdin is not None
        pickle.dump(message, self.process.stdin)
        self.process.stdin.flush()
        return self.listen()

    def listen(self) -> Any:
        assert self.process.stdout is not None
        return pickle.load(self.process.stdout)

    def close(self) -> None:
        self.process.kill()
        for pipe in (self.process.stdin, self.process.stdout):
            with contextlib.suppress(OSError):
                assert pipe is not None
                pipe.close()
        self.process.wait()


class WorkerPool:
    """Starts a process whenever none is idle. `make_call` is run in each to get the function."""

    def __init__(
        self,
        make_call: Callable[[], Call],
        timeout: float | None,
        workers: int,
        scratch: Path,
    ) -> None:
        self._make_call, self._timeout = make_call, timeout
        self._scratch = scratch
        self._lock_file = str(scratch / "turns.lock") if workers > 1 else ""
        self._told = False
        self._payload = pickled(make_call, by_value=False)
        self._supervisor = Supervisor(workers)
        self._idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()

    def __call__(self, tasks: Sequence[Task]) -> list[Outcome]:
        """Do the tasks in one call. If the worker is lost, they all fail."""
        try:
            worker = self._idle.get_nowait()
        except queue.Empty:
            worker = self._start()
        started = time.perf_counter()
        timeout = self._timeout and self._timeout * len(tasks[0].inputs)
        outcomes: list[Outcome] | None = None
        with self._supervisor.watching(worker.mark, timeout, [worker.log]) as watch:
            watch.process = worker.process
            with contextlib.suppress(*_BROKEN):
                outcomes = self._outcomes(worker, tasks, watch)
        if outcomes is not None and not watch.verdict:
            self._idle.put(worker)
            return outcomes
        with contextlib.suppress(subprocess.TimeoutExpired):
            worker.process.wait(1)
        self._supervisor.end(worker.mark, worker.process)
        worker.close()
        cause = watch.verdict or f"crashed: its process {exit_cause(worker.process.returncode)}"
        error, seconds = OutputError(f"the function {cause}"), time.perf_counter() - started
        detail = tail(worker.log)
        worker.log.unlink(missing_ok=True)
        return [Outcome(task.number, {}, error, detail, seconds) for task in tasks]

    def close(self) -> None:
        """End every worker."""
        self._supervisor.close()
        while not self._idle.empty():
            self._idle.get().close()

    def _outcomes(self, worker: _Worker, tasks: Sequence[Task], watch: RunWatch) -> list[Outcome]:
        """The worker's answer. The time that it waits for its turn at a file is not timed."""
        answer, timeout, since = worker.ask(tasks), watch.timeout, time.monotonic()
        while isinstance(answer, Waiting):
            now = time.monotonic()
            if answer.path:
                watch.timeout, since = None, now
                self._tell_of(answer.path)
            else:
                watch.started, since = watch.started + now - since, now
                watch.timeout = timeout
            answer = worker.listen()
        outcomes: list[Outcome] = answer
        return outcomes

    def _tell_of(self, path: str) -> None:
        if not self._told:
            self._told = True
            logging.getLogger("calibrant").warning(
                "Several runs write %s, so they take turns. To run them at once, give each its "
                "own files, as in a tempfile.TemporaryDirectory().",
                printable(path),
            )

    def _start(self, second_try: bool = False) -> _Worker:
        worker = _Worker(self._supervisor, self._scratch)
        try:
            complaint = worker.ask(
                (sys.path, sys.dont_write_bytecode, self._payload, self._lock_file)
            )
        except _BROKEN:
            complaint = f"it {exit_cause(worker.process.wait())}. {tail(worker.log)}"
        if complaint is None:
            return worker
        worker.close()
        if second_try:
            raise cannot_travel(complaint)
        self._payload = pickled(self._make_call)  # its module is one that workers cannot import
        return self._start(second_try=True)
