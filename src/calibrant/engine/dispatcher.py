"""Dispatch queued requests to idle workers, until a stopping criterion is met."""

import math
import time
from collections import deque

from calibrant.engine.executors.executor import Executor, FileRetention
from calibrant.engine.recorder import Recorder
from calibrant.engine.request import Request
from calibrant.models.model import Model, Outcome, Task

MAX_BATCH = 1024  # points in one call of a vectorized model; heuristic
_LOOK_AHEAD = 32  # outstanding requests for each worker beyond the first; heuristic


class Dispatcher:
    """A queue of requests in front of an executor.

    A worker gets its next batch only when its last is committed, so a kill costs one batch each.
    `workers` is how many the method is to plan for, if that is not the executor's number.
    """

    def __init__(
        self,
        executor: Executor,
        model: Model,
        recorder: Recorder,
        threshold: float | None,
        max_time: float | None,
        workers: int | None = None,
    ) -> None:
        self._workers = workers
        self._executor, self._model, self._recorder = executor, model, recorder
        self._threshold = -math.inf if threshold is None else threshold
        self._deadline = math.inf if max_time is None else time.monotonic() + max_time
        self._queue: deque[Request] = deque()
        self._running: dict[int, Request] = {}
        self._batches = 0
        self._probe: tuple[Task, int] | None = None  # in flight, and the last row before it
        self.unfinished: dict[int | None, Request] = {}

    @property
    def workers(self) -> int:
        """How many the method is to plan for now."""
        return self._workers or self._executor.workers

    def look_ahead(self, workers: int) -> int:
        """How many requests to keep outstanding, so that a slow run leaves no worker idle."""
        return MAX_BATCH if self._model.vectorized else 1 + _LOOK_AHEAD * (workers - 1)

    @property
    def stop_reason(self) -> str:
        """Why no more runs may start; empty if they may."""
        if self._recorder.progress.loss <= self._threshold:
            return "threshold"
        if self._recorder.outages.is_confirmed:
            return "outage"
        if self._recorder.callback.has_stopped:
            return "callback"
        if self._recorder.gave_up:
            return "failures"
        return "max_time" if time.monotonic() >= self._deadline else ""

    @property
    def queued(self) -> int:
        """How many requests have not been started."""
        return len(self._queue)

    def add(self, request: Request) -> None:
        """Queue a request. A vectorized model waits for more, until someone needs an answer."""
        self._queue.append(request)
        if request.key is not None:
            self.unfinished[request.key] = request
        if not self._model.vectorized:
            self._dispatch()

    def step(self) -> bool:
        """Wait for one batch and record it; False if nothing is left that may run."""
        self._dispatch()
        if not self._batches:
            return False
        if outcomes := self._executor.finished():
            self._record(outcomes)
        if self._queue and not self._model.vectorized:
            self._dispatch()
        return True

    def collect_finished(self) -> None:
        """Record what has finished, without waiting for the rest."""
        for outcomes in self._executor.collect_finished():
            self._record(outcomes)

    def _dispatch(self) -> None:
        outages = self._recorder.outages
        if outages.probe:
            self._dispatch_probe(outages.probe)
            if outages.is_likely:
                return
        while self._queue and self._batches < self._executor.workers and not self.stop_reason:
            tasks = []
            for _ in range(self._batch_size() if self._model.vectorized else 1):
                request = self._queue.popleft()
                assert request.task is not None
                self._running[request.task.number] = request
                request.started_after = self._recorder.last_id
                tasks.append(request.task)
            self._batches += 1
            retention = self._recorder.retention
            self._executor.start(
                tasks, retention._replace(loss=math.inf) if request.keep else retention
            )

    def _dispatch_probe(self, task: Task) -> None:
        if not self._probe and self._batches < self._executor.workers:
            self._recorder.make_way()
            self._probe, self._batches = (task, self._recorder.last_id), self._batches + 1
            self._executor.start([task], FileRetention(-math.inf, failed=True))

    def _batch_size(self) -> int:
        # Random numbers are drawn batch by batch, so those batches must not depend on the workers.
        idle = 1 if self._model.stochastic else max(1, self.workers - self._batches)
        return min(MAX_BATCH, math.ceil(len(self._queue) / idle))

    def _record(self, outcomes: list[Outcome]) -> None:
        self._batches -= 1
        if self._probe and outcomes[0].number == self._probe[0].number:
            (task, started_after), self._probe = self._probe, None
            self._recorder.record_probe(task, outcomes[0], started_after)
            return
        finished = [(self._running.pop(outcome.number), outcome) for outcome in outcomes]
        self._queue.extendleft(reversed(self._recorder.record(finished)))
        for request, _ in finished:
            if request.run:
                self.unfinished.pop(request.key, None)
                for listener in request.listeners:
                    listener()
