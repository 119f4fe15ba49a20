"""MPCOTool's view of the runs: every variable, every repeated point, and the threshold."""

import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from calibrant.engine.evaluator import Evaluator
from calibrant.formats.mpcotool.output_files import OutputFiles
from calibrant.formats.mpcotool.setup import Setup
from calibrant.methods._ranking import Scored
from calibrant.series import Array


class PointEvaluator:
    """Evaluates points, and lists each in the order of asking, whatever the number of workers.

    A point has a coordinate for every variable; only those at `free` are the study's.
    """

    def __init__(
        self, setup: Setup, free: Sequence[int], evaluator: Evaluator, files: OutputFiles
    ) -> None:
        self._setup, self._free, self._evaluator, self._files = setup, list(free), evaluator, files
        # Repeats are answered here, as the evaluator ends a method that asks for little else.
        self._losses: dict[str, float | None] = {}
        self._ceiling = [variable.ceiling for variable in setup.variables]
        self.best: Scored | None = None

    @property
    def threshold_met(self) -> bool:
        """Whether the search is to end."""
        return self.best is not None and self.best.loss < self._setup.threshold

    def evaluate(self, points: Iterable[Array]) -> Iterator[Scored]:
        """Each point with its loss, up to the first that meets the threshold."""
        unlisted: deque[tuple[Array, list[str], str]] = deque()
        running: deque[str] = deque()

        def new_points() -> Iterator[Array]:
            for point in points:
                texts = [v.text(x) for v, x in zip(self._setup.variables, point, strict=True)]
                key = " ".join(texts[i] for i in self._free)
                unlisted.append((point, texts, key))
                if key not in self._losses:
                    self._losses[key] = None
                    running.append(key)
                    yield np.minimum(point, self._ceiling)[self._free]

        for run in itertools.chain(self._evaluator.stream(new_points()), [None]):
            if run:
                self._losses[running.popleft()] = run.loss
            while unlisted and (loss := self._losses[unlisted[0][2]]) is not None:
                point, texts, _ = unlisted.popleft()
                self._files.add_point(texts, loss)
                if loss < (self.best.loss if self.best else math.inf):
                    self.best = Scored(point, loss)
                yield Scored(point, loss)
                if self.threshold_met:
                    return
