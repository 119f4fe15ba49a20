"""Runs on Dask: a cluster of our own, one that is running, or one made of a scheduler's jobs."""

import contextlib
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import distributed
from distributed.client import FutureCancelledError
from distributed.comm.core import CommClosedError

from calibrant.engine.executors import remote_worker
from calibrant.engine.executors.messages import Reply, TaskBatch
from calibrant.engine.executors.pool import FuturesExecutor
from calibrant.engine.executors.remote import RemoteExecutor
from calibrant.engine.executors.settings import QUEUES, ExecutorSettings
from calibrant.errors import ExecutorError, OutputError
from calibrant.models.model import Model, Outcome
from calibrant.models.processes.supervisor import allowed_cores

CONNECT_SECONDS = 20  # heuristic
_RECOUNT_SECONDS = 1.0  # seconds between counts of the workers; heuristic


def _run_batch(batch: TaskBatch, owner: int) -> Reply:
    worker = distributed.get_worker()
    return remote_worker.run_batch(batch, worker.state.nthreads, owner)._replace(
        worker=worker.address
    )


class _Connection(NamedTuple):
    """A client. `planned` is its intended number of workers; `maintain` gets the actual one."""

    client: Any
    planned: int = 0
    maintain: Callable[[int], object] = int


class _DaskExecutor(FuturesExecutor):
    def __init__(
        self,
        connection: _Connection,
        model: Model,
        scratch: Path | None,
        max_workers: int | None,
        say: Callable[[str], None],
    ) -> None:
        super().__init__(model, scratch)
        self._connection, self._client, self._max_workers, self._say = (
            connection,
            connection.client,
            max_workers,
            say,
        )
        self._threads, self._counted, self._sent = -1, 0.0, 0

    @property
    def workers(self) -> int:
        self._count()
        count = max(self._threads, self._connection.planned, 1)
        return min(count, self._max_workers or count)

    def receive(self, *, wait: bool) -> tuple[TaskBatch, Reply] | None:
        if wait:
            self._count()
        return super().receive(wait=wait)

    def send(self, batch: TaskBatch, worker: str = "") -> None:
        self._sent += 1
        where = {"workers": [worker], "allow_other_workers": True} if worker else {}
        with self._connected():
            key = f"calibrant-{self.study}-{self._sent}"
            # Wrapped, or Dask would search the batch for futures, and take it apart on the way.
            future = self._client.submit(_OpaqueBatch(batch), os.getpid(), key=key, **where)
        self.expect(future, batch)

    def reply_of(self, future: Any, batch: TaskBatch) -> Reply:
        try:
            with self._connected():
                reply: Reply = future.result()
        except distributed.KilledWorker:
            error = OutputError("the run killed every worker that tried it; set isolate = true")
            return Reply([Outcome(task.number, {}, error) for task in batch.tasks], {})
        return reply

    def _count(self) -> None:
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            with self._connected():
                threads = sum(self._client.nthreads().values())
            self._connection.maintain(threads)
            if not threads and self._threads:
                self._say("Waiting for the cluster to have a worker.")
            self._threads, self._counted = threads, time.monotonic()

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except (
            FutureCancelledError,
            distributed.client.ClosedClientError,
            ConnectionError,
            CommClosedError,
        ) as error:
            raise _lost(error) from error
        except Exception as error:
            if self._client.status == "running":
                raise
            raise _lost(error) from error


class _OpaqueBatch:
    def __init__(self, batch: TaskBatch) -> None:
        self._batch = batch

    def __call__(self, owner: int) -> Reply:
        return _run_batch(self._batch, owner)


def _lost(error: Exception) -> ExecutorError:
    return ExecutorError(
        f"the Dask scheduler is gone ({type(error).__name__}). Stored runs are safe: start it "
        "again, and repeat the command to resume."
    )


@contextlib.contextmanager
def on_dask(
    given: Any,
    settings: ExecutorSettings,
    model: Model,
    scratch: Path | None,
    say: Callable[[str], None],
) -> Iterator[RemoteExecutor]:
    """Use the `given` client, and leave it open; or else make one as the settings say."""
    with contextlib.ExitStack() as stack:
        connection = _Connection(given) if given else _connect(settings, stack, say)
        client = connection.client
        executor = _DaskExecutor(
            connection, model, scratch, model.max_workers or settings.workers, say
        )
        try:
            yield executor
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be gone
                if client.status == "running":
                    client.cancel(list(executor.pending))
                    client.run(remote_worker.close, executor.study, on_error="ignore")


def _connect(
    settings: ExecutorSettings, stack: contextlib.ExitStack, say: Callable[[str], None]
) -> _Connection:
    if settings.scheduler:
        try:
            client = distributed.Client(
                settings.scheduler, timeout=CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise ExecutorError(
                f"no Dask scheduler answers at {settings.scheduler} ({error}). Check the address "
                "that `dask scheduler` printed."
            ) from None
        return _Connection(stack.enter_context(client))
    if settings.name in QUEUES:
        from calibrant.engine.executors.batch_jobs import BatchJobs

        jobs = BatchJobs(settings, say)
        return _Connection(
            _client_of(jobs.cluster, stack), settings.jobs * settings.cores, jobs.maintain
        )
    workers = settings.workers or allowed_cores()
    stack.enter_context(_main_module_hidden())
    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=0,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )
    return _Connection(_client_of(cluster, stack), workers)


def _client_of(cluster: Any, stack: contextlib.ExitStack) -> Any:
    stack.enter_context(cluster)
    return stack.enter_context(distributed.Client(cluster, set_as_default=False))


@contextlib.contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep new workers from running the user's script again, as `multiprocessing` would."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {key: main.pop(key) for key in ("__file__", "__spec__") if key in main}
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)
