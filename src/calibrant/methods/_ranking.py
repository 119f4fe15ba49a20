"""Evaluated points and truncation selection, for methods that keep their coordinates unrounded."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

from calibrant.engine.evaluator import Evaluator
from calibrant.series import Array


class Scored(NamedTuple):
    """A point as it was asked for, and its loss: infinite if it failed or was refused."""

    point: Array
    loss: float


Evaluate: TypeAlias = Callable[[Iterable[Array]], Iterator[Scored]]


def scoring(evaluator: Evaluator) -> Evaluate:
    """A function that evaluates a stream of points, in order."""

    def evaluate(points: Iterable[Array]) -> Iterator[Scored]:
        asked, kept = itertools.tee(points)
        return (Scored(next(kept), run.loss) for run in evaluator.stream(asked))

    return evaluate


def lowest(scored: Iterable[Scored], count: int) -> list[Scored]:
    """The `count` points of lowest finite loss, in ascending order. The sort is stable."""
    finite = (each for each in scored if each.loss < math.inf)
    return heapq.nsmallest(count, finite, key=lambda each: each.loss)
