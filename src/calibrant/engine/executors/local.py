"""Runs on this machine."""

import contextlib
import queue
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from calibrant.engine.executors.executor import POLL_SECONDS, Executor, FileRetention
from calibrant.models.model import Model, Outcome, Task
from calibrant.problem.problem import Problem


@contextlib.contextmanager
def local(model: Model, workers: int, scratch: Path | None) -> Iterator[Executor]:
    """An executor with so many workers. Leaving it ends the runs in flight."""
    # The model closes first: that kills its processes, which the threads are waiting for.
    with ThreadPoolExecutor(workers) as pool, model.opened(workers, scratch):
        yield _InlineExecutor(model) if workers == 1 else _ThreadExecutor(model, workers, pool)


class _InlineExecutor:
    """The model runs in the caller's thread, when its outcome is asked for."""

    workers = 1

    def __init__(self, model: Model) -> None:
        self._model = model
        self._tasks: Sequence[Task] = ()

    def begin(self, problem: Problem) -> None:
        pass

    def start(self, tasks: Sequence[Task], retention: FileRetention) -> None:
        self._tasks = tasks

    def finished(self) -> list[Outcome]:
        return self._model.run(self._tasks)

    def collect_finished(self) -> list[list[Outcome]]:
        return []


class _ThreadExecutor:
    """Each thread drives one process of the model at a time."""

    def __init__(self, model: Model, workers: int, pool: ThreadPoolExecutor) -> None:
        self.workers, self._model, self._pool = workers, model, pool
        self._done: queue.SimpleQueue[Future[list[Outcome]]] = queue.SimpleQueue()

    def begin(self, problem: Problem) -> None:
        pass

    def start(self, tasks: Sequence[Task], retention: FileRetention) -> None:
        self._pool.submit(self._model.run, tasks).add_done_callback(self._done.put)

    def finished(self) -> list[Outcome]:
        while True:
            with contextlib.suppress(queue.Empty):  # on Windows, an endless wait hears no Ctrl-C
                return self._done.get(timeout=POLL_SECONDS).result()

    def collect_finished(self) -> list[list[Outcome]]:
        futures = [self._done.get() for _ in range(self._done.qsize())]
        return [future.result() for future in futures if future.exception() is None]
