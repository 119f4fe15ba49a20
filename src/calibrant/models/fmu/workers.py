"""Keep an FMU's state from leaking from one run into the next."""

import logging
import threading
from collections.abc import Callable, Sequence

import numpy as np

from calibrant.errors import OutputError
from calibrant.models.fmu.simulation import Reused
from calibrant.models.function.isolation import WorkerPool
from calibrant.models.model import Outcome, Task

_SAME = 1e-9  # relative, between two simulations of one point; heuristic


class FmuWorkers:
    """Worker processes in which no simulation is changed by an earlier one.

    A new instance does not clear a library's global variables. So the first simulation in a used
    process is repeated in a new one. If they differ, the library is loaded for each simulation;
    and if that does not help, each gets a process of its own.
    """

    def __init__(self, start: Callable[[bool], WorkerPool], *, is_settled: bool) -> None:
        self._start, self._is_settled = start, is_settled
        self._pool: WorkerPool | None = start(False)
        self._open = {self._pool}
        self._first: tuple[Task, Outcome] | None = None
        self._is_closed = False
        self.lock = threading.RLock()

    def __call__(self, task: Task) -> Outcome:
        """Simulate one experiment."""
        pool = self._pool
        outcome = self.unchecked(task)
        is_suspect = isinstance(outcome, Reused) or isinstance(outcome.error, OutputError)
        if self._first is None:
            self._first = task, outcome
        elif is_suspect and not self._is_settled:
            with self.lock:
                if not self._is_settled:
                    return self._checked(*self._first, task, outcome)
        return outcome if pool is self._pool else self(task)

    def unchecked(self, task: Task) -> Outcome:
        """Simulate it, with no look for leaked state."""
        pool = self._pool
        return pool([task])[0] if pool else self.fresh(task)

    def fresh(self, task: Task) -> Outcome:
        """Simulate it in a new process."""
        return self._in_turn([task], reloads=False)

    def close(self) -> None:
        """End every process."""
        self._is_closed = True
        for pool in list(self._open):
            pool.close()

    def _in_turn(self, tasks: Sequence[Task], *, reloads: bool) -> Outcome:
        """The outcome of the last task, when all are done in one new process."""
        self._open.add(pool := self._start(reloads))
        try:
            if self._is_closed:
                return Outcome(tasks[-1].number, {}, OutputError("the study has stopped"))
            return [pool([task])[0] for task in tasks][-1]
        finally:
            self._open.discard(pool)
            pool.close()

    def _checked(self, first: Task, earlier: Outcome, task: Task, outcome: Outcome) -> Outcome:
        is_repeat = _have_same_values(task, first)  # which would hide a cached value
        fresh = earlier._replace(number=task.number) if is_repeat else self.fresh(task)
        if fresh.error and outcome.error:
            return fresh
        if _agree(outcome, fresh):
            self._is_settled = not is_repeat
            return outcome
        if outcome.error and _agree(self._in_turn([first, task], reloads=False), fresh):
            return fresh  # the failure was chance
        if _agree(fresh, self.fresh(task)):  # else it is random, and nothing can be told
            reloading_helps = _agree(self._in_turn([first, task], reloads=True), fresh)
            self._pool = self._start(True) if reloading_helps else None
            self._open |= {self._pool} if self._pool else set()
            logging.getLogger("calibrant").warning(
                "The FMU keeps state from one instance to the next, so %s for each run.",
                "its library is loaded again" if reloading_helps else "a new process is started",
            )
        self._is_settled = True
        return fresh


def _have_same_values(first: Task, second: Task) -> bool:
    return first.inputs.keys() == second.inputs.keys() and all(
        np.array_equal(value, second.inputs[label][name])
        for label, values in first.inputs.items()
        for name, value in values.items()
    )


def _agree(first: Outcome, second: Outcome) -> bool:
    if first.error or second.error:
        return bool(first.error and second.error)
    return all(
        each.values.shape == second.outputs[key].values.shape
        and np.allclose(each.values, second.outputs[key].values, _SAME, 0, equal_nan=True)
        for key, each in first.outputs.items()
    )
