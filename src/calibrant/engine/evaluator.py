"""All that a method sees of the engine."""

import dataclasses
import heapq
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias, TypeVar

import numpy as np
from greenlet import getcurrent, greenlet
from numpy.typing import ArrayLike

from calibrant.engine.dispatcher import Dispatcher
from calibrant.engine.recorder import Recorder
from calibrant.engine.replay import Replay
from calibrant.engine.request import Request
from calibrant.engine.reserve import Reserve
from calibrant.engine.shortlist import Shortlist
from calibrant.models.model import Task
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array

T = TypeVar("T")
Point: TypeAlias = ArrayLike | Mapping[str, Any]

MOST_FREE_POINTS = 10_000


class Stop(BaseException):
    """Ends a method from inside a request. Not an `Exception`, so that no library swallows it."""

    def __init__(self, stopped: str) -> None:
        self.stopped = stopped


@dataclasses.dataclass
class _Inbox:
    """The runs that one search has submitted: how many are owed, and those that are ready."""

    owed: int = 0
    ready: list[tuple[int, int, Request, Any]] = dataclasses.field(default_factory=list)


class Evaluator:
    """Turns points into runs. It alone knows about budgets, seeds, the cache and the store.

    When the budget or the time is used up, or the threshold is met, a request ends the method.
    A method need do nothing about that, nor about resuming, provided that all it does follows
    from its `rng` and from the answers that it gets here.
    """

    def __init__(
        self,
        problem: Problem,
        requests: Callable[[Array, bool], Request],
        replay: Replay,
        dispatcher: Dispatcher,
        recorder: Recorder,
        seed_of: Callable[[int], int],
        on_publish: Callable[[Findings], None],
        stored: int = 0,
    ) -> None:
        self._problem, self._requests, self._replay = problem, requests, replay
        self._dispatcher, self._recorder = dispatcher, recorder
        self._seed_of, self._on_publish = seed_of, on_publish
        self._free_points, self._most_free = 0, MOST_FREE_POINTS + stored
        self._best: Run | None = None
        self._inboxes: dict[greenlet, _Inbox] = {}
        self._gathered: set[greenlet] = set()
        self._serial = itertools.count()
        self._notable = Shortlist()
        self._reserve = Reserve()

    @property
    def workers(self) -> int:
        """How many runs can be done at once."""
        return self._replay.leg.workers

    @property
    def budget(self) -> int:
        """How many runs may be asked for in all."""
        return self._replay.leg.budget

    @property
    def remaining(self) -> int:
        """How many more runs may be asked for."""
        return self._reserve.allowed(self.budget, self._replay.position)

    @property
    def best(self) -> Run | None:
        """The best of the runs asked for. To be repeatable, it waits for those in flight."""
        self._drain()
        return self._best

    def map(self, points: Iterable[Point]) -> list[Run]:
        """Run a batch of points, all at once, and return the runs in the same order."""
        self._check_progress()
        requests = [self._ask(point) for point in points]
        waiting = requests[::-1]

        def ready() -> bool:
            while waiting and waiting[-1].run:
                waiting.pop()
            return not waiting

        self._until(ready)
        return [request.run for request in requests if request.run]

    def stream(self, points: Iterable[Point]) -> Iterator[Run]:
        """As `map`, for any number of points: it takes them a little ahead of the runs."""
        self._check_progress()
        window: deque[Request] = deque()
        stop = None
        try:
            for point in points:
                window.append(self._ask(point))
                while len(window) >= self._dispatcher.look_ahead(self.workers):
                    yield self._answer(window.popleft())
        except Stop as raised:
            stop = raised
        while window:
            yield self._answer(window.popleft())
        if stop:
            raise stop

    def keep(self, point: Point) -> Run:
        """Run a point that is to be named as the best, and keep its files. It may cost a run."""
        return self._answer(self._ask(point, keep=True))

    def notable_runs(self) -> tuple[list[Run], list[Run]]:
        """For a stochastic model: the few runs with the lowest losses, and the latest few."""
        self._drain()
        return self._notable.lowest(), self._notable.latest()

    def submit(self, point: Point, tag: Any = None) -> bool:
        """Start a run without waiting for it. `tag` comes back as that of the run.

        Returns whether it takes a worker, which a refused or repeated point does not.
        """
        self._check_progress()
        request = self._ask(point)
        inbox, serial = self._inboxes.setdefault(getcurrent(), _Inbox()), next(self._serial)
        inbox.owed += 1

        def deliver() -> None:
            heapq.heappush(inbox.ready, (request.order, serial, request, tag))

        if request.run:
            deliver()
        else:
            request.listeners += (deliver,)
        return self._free_points == 0  # which a run that counts has just reset

    def wait(self) -> Run:
        """The next submitted run to finish."""
        inbox = self._inboxes.get(getcurrent())
        if inbox is None or not inbox.owed:
            raise RuntimeError("wait() was called with no run submitted")
        self._until(lambda: bool(inbox.ready))
        inbox.owed -= 1
        _, _, request, tag = heapq.heappop(inbox.ready)
        assert request.run is not None
        return request.run if tag is None else dataclasses.replace(request.run, tag=tag)

    def gather(self, searches: Iterable[Callable[[], T]]) -> list[T]:
        """Call several blocking searches at once, and return what each returns.

        They take turns in a fixed order, each until its next wait, so they need no locks and
        their runs do not depend on which finishes first.
        """
        threads = [greenlet(search) for search in searches]
        results: dict[greenlet, T] = {}
        turns: deque[tuple[greenlet, Callable[[], bool] | None]] = deque((t, None) for t in threads)
        self._gathered.update(threads)
        try:
            while turns:
                thread, ready = turns.popleft()
                if ready:
                    self._until(ready)
                handed = thread.switch()
                if thread.dead:
                    results[thread] = handed
                else:
                    turns.append((thread, handed))
        finally:
            for thread in threads:
                if thread:  # begun and not ended
                    thread.throw()
                self._gathered.discard(thread)
                self._inboxes.pop(thread, None)
        return [results[thread] for thread in threads]

    def publish(self, findings: Findings) -> None:
        """Store what has been found so far. It stands if the budget ends the method."""
        self._on_publish(findings)

    def reserve(self, runs: int | Callable[[int], int], finale: Callable[[Run], None]) -> None:
        """Hold back the last runs of the budget for `finale`, which gets the best run.

        `runs` may be a function of the budget, or of what an extension adds to it. The finale
        is called when the method returns or has spent the rest, and not at all if the runs
        would be over a quarter of the budget, or if the threshold or the time ends the study.
        """
        self._reserve.runs = runs if callable(runs) else lambda _: runs
        self._reserve.finale = finale

    def finish(self, *, returned: bool) -> None:
        """For the study, after the method: do the runs that are owed."""
        self._drain()
        if returned:
            self._play_finale()

    def _ask(self, point: Point, keep: bool = False) -> Request:
        request = self._requests(self._as_array(point), keep)
        self._free_points += 1
        if request.run:
            return request
        if self._reserve.runs and not self.remaining and self._reserve.held(self.budget):
            budget = self.budget
            self._play_finale()
            if self.budget <= budget:  # else the study was extended, and goes on
                raise Stop("max_runs")
            self._reserve.spent_budget, self._free_points = budget, 1
        if twin := self._dispatcher.unfinished.get(request.key):
            return twin
        if found := self._replay.find(request):
            row, is_recorded = found
            request.run, request.order = self._recorder.recall(row, request), row.id
            if is_recorded:
                self._free_points = 0
                self._recorder.tally.runs += 1
            self._note(request)
            return request
        if not self.remaining:
            raise Stop("max_runs")
        if halt := self._dispatcher.halt:
            raise Stop(halt)
        number = self._replay.take_number(self._dispatcher.workers)
        request.position = self._replay.position
        request.task = Task(
            number, self._seed_of(number), self._problem.inputs(request.values), request.values
        )
        request.listeners = (lambda: self._note(request),)
        self._free_points = 0
        self._dispatcher.add(request)
        return request

    def _as_array(self, point: Point) -> Array:
        if type(point) is not np.ndarray and isinstance(point, Mapping):
            return self._problem.point(point)
        array = np.array(point, dtype=float, ndmin=1)
        if array.shape != (self._problem.dimension,):
            raise ValueError(
                f"a point has {self._problem.dimension} coordinates, not {array.shape}"
            )
        return array

    def _answer(self, request: Request) -> Run:
        self._until(lambda: request.run is not None)
        assert request.run is not None
        return request.run

    def _until(self, ready: Callable[[], bool]) -> None:
        current = getcurrent()
        if current in self._gathered and not self._reserve.playing:
            # Even if it is ready: a replay, where all is ready, must take the same turns.
            assert current.parent is not None
            current.parent.switch(ready)
            return
        while not ready():
            if not self._dispatcher.step():
                raise Stop(self._dispatcher.halt)

    def _drain(self) -> None:
        while self._dispatcher.step():
            pass

    def _note(self, request: Request) -> None:
        run, best = request.run, self._best
        request.listeners = ()
        if run and run.ok and self._problem.stochastic:
            self._notable.add(run)
        if run and run.ok and (best is None or (run.loss, run.number) < (best.loss, best.number)):
            self._best = run

    def _check_progress(self) -> None:
        if self._free_points > self._most_free and not self._reserve.playing:
            raise Stop("exhausted")

    def _play_finale(self) -> None:
        self._drain()
        self._reserve.play(self._best, self.budget, self._replay.position)
