"""Run a method's own `search` against a stand-in for the Evaluator that stores nothing."""

import contextlib
import heapq
from typing import Any, NamedTuple

import numpy as np

from benchmarks.genetic.problems import SOLVED


class Answer(NamedTuple):
    loss: float
    tag: Any


class Ended(BaseException):
    """The optimum is found, or the limit reached."""


class Counter:
    """Counts as the report does: every child is an evaluation, also one that repeats a point.

    To the method it looks like the Evaluator with runs that all take equally long: they finish in
    order, and a repeat takes no worker and returns with its original.
    """

    def __init__(self, loss, limit, workers=1):
        self.loss, self.limit, self.workers = loss, limit, workers
        self.evaluations, self.solved = 0, False
        self._numbers = {}
        self._out = []

    def submit(self, point, tag):
        loss = self.loss(point)
        self.evaluations += 1
        self.solved = loss <= SOLVED
        if self.solved or self.evaluations == self.limit:
            raise Ended
        known = len(self._numbers)
        number = self._numbers.setdefault(hash(point.tobytes()), known)
        heapq.heappush(self._out, (number, self.evaluations, Answer(loss, tag)))
        return number == known

    def wait(self):
        return heapq.heappop(self._out)[-1]


def count(method, case, seed, limit, workers=1):
    """Search until the optimum or the limit, and return the counter."""
    counter = Counter(case.loss, limit, workers)
    with contextlib.suppress(Ended):
        method.search(case.problem, counter, np.random.default_rng(seed))
    return counter
