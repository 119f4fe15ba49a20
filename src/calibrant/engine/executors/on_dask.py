"""Runs on Dask: a cluster of our own, one that is running, or one made of a scheduler's jobs."""

import contextlib
import inspect
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import dask
import distributed
from distributed.client import FutureCancelledError

from calibrant.engine.executors import site
from calibrant.engine.executors.messages import Order, Reply
from calibrant.engine.executors.pool import Futures
from calibrant.engine.executors.remote import Remote
from calibrant.engine.executors.settings import ExecutorSettings
from calibrant.models.model import Model, Outcome
from calibrant.models.processes import allowed_cores
from calibrant.problem.errors import ExecutorError, OutputError, StudyError, suggestion

CONNECT_SECONDS = 20
_RECOUNT = 1.0  # seconds between counts of the workers
_CLUSTERS = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster"}


def _perform(order: Order, owner: int) -> Reply:
    worker = distributed.get_worker()
    return site.perform(order, worker.state.nthreads, owner)._replace(worker=worker.address)


class _Dask(Futures):
    """`most` caps the runs at once. `planned` is how many there will be, once all jobs start."""

    def __init__(
        self,
        client: Any,
        model: Model,
        scratch: Path | None,
        most: int | None,
        planned: int,
        say: Callable[[str], None],
    ) -> None:
        super().__init__(model, scratch)
        self._client, self._most, self._planned, self._say = client, most, planned, say
        self._threads, self._counted, self._sent = -1, 0.0, 0

    @property
    def workers(self) -> int:
        if time.monotonic() - self._counted > _RECOUNT:
            with self._connected():
                threads = sum(self._client.nthreads().values())
            if not threads and self._threads:
                self._say("Waiting for the cluster to have a worker.")
            self._threads, self._counted = threads, time.monotonic()
        count = max(self._threads, self._planned, 1)
        return min(count, self._most or count)

    def send(self, order: Order, worker: str = "") -> None:
        self._sent += 1
        where = {"workers": [worker], "allow_other_workers": True} if worker else {}
        with self._connected():
            key = f"calibrant-{self.study}-{self._sent}"
            # Wrapped, or Dask would search the order for futures, and take it apart on the way.
            future = self._client.submit(_Sealed(order), os.getpid(), key=key, **where)
        self.expect(future, order)

    def reply_of(self, future: Any, order: Order) -> Reply:
        try:
            with self._connected():
                reply: Reply = future.result()
        except distributed.KilledWorker:
            error = OutputError("the run killed every worker that tried it; set isolate = true")
            return Reply([Outcome(task.number, {}, error) for task in order.tasks], {})
        return reply

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except (
            FutureCancelledError,
            distributed.client.ClosedClientError,
            ConnectionError,
            distributed.comm.CommClosedError,
        ) as error:
            raise _lost(error) from error
        except Exception as error:
            if self._client.status == "running":
                raise
            raise _lost(error) from error


class _Sealed:
    def __init__(self, order: Order) -> None:
        self._order = order

    def __call__(self, owner: int) -> Reply:
        return _perform(self._order, owner)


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
) -> Iterator[Remote]:
    """Use the `given` client, and leave it open; or else make one as the settings say."""
    with contextlib.ExitStack() as stack:
        client, planned = (given, 0) if given else _connect(settings, stack, say)
        most = model.max_workers or settings.workers
        executor = _Dask(client, model, scratch, most, planned, say)
        try:
            yield executor
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be gone
                if client.status == "running":
                    client.cancel(list(executor.pending))
                    client.run(site.close, executor.study, on_error="ignore")


def _connect(
    settings: ExecutorSettings, stack: contextlib.ExitStack, say: Callable[[str], None]
) -> tuple[Any, int]:
    if settings.scheduler:
        try:
            client = distributed.Client(settings.scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ExecutorError(
                f"no Dask scheduler answers at {settings.scheduler} ({error}). Check the address "
                "that `dask scheduler` printed."
            ) from None
        return stack.enter_context(client), 0
    if settings.name in _CLUSTERS:
        cluster, planned = _submit_jobs(settings, stack)
        say(f"Submitted {settings.jobs} {settings.name} jobs, for {planned} workers.")
    else:
        planned = settings.workers or allowed_cores()
        stack.enter_context(_main_module_hidden())
        # Workers that wait long in one task are what we have here, and no cause for warnings.
        stack.enter_context(dask.config.set({"distributed.admin.tick.limit": "1h"}))
        cluster = stack.enter_context(
            distributed.LocalCluster(
                n_workers=planned,
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
        )
    return stack.enter_context(distributed.Client(cluster, set_as_default=False)), planned


def _submit_jobs(settings: ExecutorSettings, stack: contextlib.ExitStack) -> tuple[Any, int]:
    import dask_jobqueue

    kind = getattr(dask_jobqueue, _CLUSTERS[settings.name or ""])
    makers = kind, kind.job_cls, dask_jobqueue.core.Job
    known = {key for maker in makers for key in inspect.signature(maker).parameters}
    for key in settings.options.keys() - known:
        raise StudyError(f'executor.options: dask-jobqueue has no "{key}".{suggestion(key, known)}')
    named = settings.model_dump(
        include={"cores", "memory", "walltime", "queue", "account"}, exclude_none=True
    )
    if "account" in named and "account" not in known:
        named["project"] = named.pop("account")
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"processes": settings.cores, "job_name": "calibrant"} | named | settings.options
    options["scheduler_options"] = scheduler | settings.options.get("scheduler_options", {})
    try:
        cluster = stack.enter_context(kind(**options))
        cluster.scale(jobs=settings.jobs)
        cluster.sync(cluster._correct_state)  # or a refused job would only be logged
    except (OSError, RuntimeError, ValueError) as error:
        raise ExecutorError(
            f"{settings.name} did not take the jobs: {error}\nRun on a machine that can submit "
            "jobs, and check the keys under [executor]."
        ) from None
    return cluster, settings.jobs * settings.cores


@contextlib.contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep new workers from running the user's script again, as `multiprocessing` would."""
    main = vars(sys.modules["__main__"])
    hidden = {key: main.pop(key) for key in ("__file__", "__spec__") if key in main}
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)
