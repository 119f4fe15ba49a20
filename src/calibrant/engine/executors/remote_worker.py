"""A worker's side of a study: the model, set up where that worker is."""

import contextlib
import os
import pickle
import platform
import tempfile
import threading
from multiprocessing.util import Finalize
from pathlib import Path

from calibrant.engine.artifacts import remove
from calibrant.engine.executors.archives import mirrored, pack_folder, unpack
from calibrant.engine.executors.messages import ModelSpec, Reply, TaskBatch, stamp
from calibrant.errors import CalibrantError, StudyError, located
from calibrant.models.model import Model, Outcome, Task
from calibrant.models.processes.supervisor import THREAD_SETTINGS


class RemoteWorker:
    """Does the orders of one study, up to `slots` at once."""

    def __init__(self, slots: int) -> None:
        self._slots = slots
        self._lock = threading.Lock()
        self._stack = contextlib.ExitStack()
        self._brief: ModelSpec | None = None
        self._stage = 0
        self._model: Model | None = None
        self._mirror: Path | None = None

    def perform(self, order: TaskBatch) -> Reply:
        """Do the tasks, or say what is lacking."""
        if self._model is None or self._stage != order.stage:
            with self._lock, located(f"on the worker {platform.node()}"):
                if lacking := self._prepare(order):
                    return lacking
        assert self._model is not None
        outcomes, folders = self._model.run(order.tasks), {}
        for i, (task, outcome) in enumerate(zip(order.tasks, outcomes, strict=True)):
            if outcome.folder:
                if self._is_wanted(order, task, outcome):
                    folders[task.number] = pack_folder(outcome.folder, self._mirror)
                remove(outcome.folder)
                outcomes[i] = outcome._replace(folder=None)
        return Reply(outcomes, folders)

    def close(self) -> None:
        """End the model's processes, and delete its files."""
        with self._lock:
            self._stack.close()

    def _prepare(self, order: TaskBatch) -> Reply | None:
        if self._stage != order.stage:
            if order.brief is None:
                return Reply([], {}, "brief")
            self._brief, self._stage = _unpickled(order.brief), order.stage
        brief = self._brief
        assert brief is not None
        if self._model is not None:
            return None
        sees_ours = all(stamp(path) == theirs for path, theirs in brief.stamps.items())
        if not sees_ours and order.files is None:
            return Reply([], {}, "files")
        # Beside the store if we see that, where it is tidied away even if we are killed.
        parent = brief.scratch if brief.scratch and brief.scratch.is_dir() else None
        own, home = Path(tempfile.mkdtemp(prefix="calibrant-", dir=parent)), brief.home
        self._stack.callback(remove, own)
        if not sees_ours:
            self._mirror, home = own / "mirror", own / "mirror" / mirrored(brief.home)
            unpack(order.files or [], self._mirror)
            home.mkdir(parents=True, exist_ok=True)
        model = brief.make_model(home)
        self._stack.enter_context(model.opened(self._slots, own))
        self._model = model
        return None

    def _is_wanted(self, order: TaskBatch, task: Task, outcome: Outcome) -> bool:
        assert self._brief is not None
        if outcome.error or self._brief.problem is None:
            return order.wanted.failed
        try:
            with self._lock:  # a problem remembers how it last paired
                return (
                    self._brief.problem.score(task.values, outcome.outputs).loss
                    <= order.wanted.loss
                )
        except CalibrantError:
            return order.wanted.failed


def _unpickled(brief: bytes) -> ModelSpec:
    try:
        unpacked: ModelSpec = pickle.loads(brief)
    except Exception as error:
        raise StudyError(
            f"the model cannot be loaded: {type(error).__name__}: {error}. Give the workers the "
            "same Python and packages as this machine has."
        ) from None
    return unpacked


def share_cores(threads: int) -> None:
    """Hold this process's numerical libraries, and its children's, to so many threads."""
    from threadpoolctl import threadpool_limits

    if not any(name in os.environ for name in THREAD_SETTINGS):
        os.environ.update(dict.fromkeys(THREAD_SETTINGS, str(threads)))
        threadpool_limits(threads)


# A pool calls plain functions, so its workers can keep their sites nowhere but in the module.
_SITES: dict[str, RemoteWorker] = {}
_SITES_LOCK = threading.Lock()


def perform(order: TaskBatch, slots: int, owner: int | None) -> Reply:
    """Do an order in a pool's worker. `owner` is the process that searches, which may be this."""
    with _SITES_LOCK:
        if order.study not in _SITES:
            if owner != os.getpid():
                share_cores(1)
            _SITES[order.study] = RemoteWorker(slots)
            Finalize(None, close, [order.study], exitpriority=0)  # unlike atexit, also after a fork
        site = _SITES[order.study]
    return site.perform(order)


def close(study: str) -> None:
    """Close this process's site of a study, if it has one."""
    if site := _SITES.pop(study, None):
        site.close()
