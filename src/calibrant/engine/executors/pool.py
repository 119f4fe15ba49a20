"""Runs on any `concurrent.futures` executor."""

import concurrent.futures
import contextlib
import os
import queue
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from calibrant.engine.executors import remote_worker
from calibrant.engine.executors.messages import Reply, TaskBatch
from calibrant.engine.executors.remote import RemoteExecutor
from calibrant.errors import ExecutorError
from calibrant.models.model import Model
from calibrant.models.processes.supervisor import allowed_cores

_PATIENCE = 0.5


class FuturesExecutor(RemoteExecutor):
    """Replies arrive as futures."""

    def __init__(self, model: Model, scratch: Path | None) -> None:
        super().__init__(model, scratch)
        self.pending: dict[Any, TaskBatch] = {}
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def expect(self, future: Any, order: TaskBatch) -> None:
        """Note the future of an order."""
        self.pending[future] = order
        future.add_done_callback(self._done.put)

    def receive(self, *, wait: bool) -> tuple[TaskBatch, Reply] | None:
        try:
            future = self._done.get(wait, _PATIENCE)
        except queue.Empty:
            return None
        order = self.pending.pop(future)
        try:
            return order, self.reply_of(future, order)
        except Exception:
            if wait:
                raise
            return None

    def reply_of(self, future: Any, order: TaskBatch) -> Reply:
        """What a finished future holds."""
        try:
            reply: Reply = future.result()
        except (concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError) as error:
            raise _broken(error) from error
        return reply


class _Pool(FuturesExecutor):
    def __init__(
        self, pool: concurrent.futures.Executor, workers: int, model: Model, scratch: Path | None
    ) -> None:
        super().__init__(model, scratch)
        self._pool, self._workers = pool, workers

    @property
    def workers(self) -> int:
        return self._workers

    def send(self, order: TaskBatch, worker: str = "") -> None:
        try:
            self.expect(self._pool.submit(remote_worker.perform, order, 1, os.getpid()), order)
        except RuntimeError as error:  # broken, or shut down
            raise _broken(error) from error


@contextlib.contextmanager
def on_pool(
    pool: concurrent.futures.Executor, model: Model, workers: int | None, scratch: Path | None
) -> Iterator[RemoteExecutor]:
    """Use a pool, and leave it open."""
    workers = workers or getattr(pool, "_max_workers", None) or allowed_cores()
    executor = _Pool(pool, workers, model, scratch)
    try:
        yield executor
    finally:
        for future in executor.pending:
            future.cancel()
        remote_worker.close(executor.study)
        # No pool can address each worker. One that this misses closes its site when it exits.
        with contextlib.suppress(RuntimeError):
            closing = [pool.submit(remote_worker.close, executor.study) for _ in range(4 * workers)]
            concurrent.futures.wait(closing, timeout=2)


def _broken(error: BaseException) -> ExecutorError:
    return ExecutorError(
        f"the executor has stopped working ({type(error).__name__}: {error}). Stored runs are "
        "safe, and repeating the study resumes. If the model crashes its worker, set isolate."
    )
