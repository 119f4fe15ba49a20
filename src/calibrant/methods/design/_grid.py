"""What the designs on a grid share."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from pydantic import Field, PositiveInt

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.method import Method
from calibrant.problem.errors import StudyError, listing, suggestion
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem
from calibrant.problem.series import Array

MAX_POINTS = 100_000_000
_BLOCK = 1024
_DEFAULT_RUNS = 1000
_FAILURES_BEFORE_SCOUTING, _SCOUTS = 10, 20


class GridDesign(Method):
    """One point for each cell of a grid; the first parameter changes fastest."""

    uses_residuals: ClassVar[bool] = False

    points: PositiveInt | dict[str, PositiveInt] | None = Field(
        None,
        description="Values for each parameter: one number, or a table by name. Default: as many "
        "as `max_runs` (or 1,000 runs) allows. Every one of a parameter's `choices` is taken.",
    )

    @abstractmethod
    def place(
        self, problem: Problem, cells: NDArray[np.intp], shape: list[int], rng: Generator
    ) -> Array:
        """The point of each cell; one row of indices a cell."""

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        shape = self.shape(problem)
        size = math.prod(shape)
        scouted: set[int] = set()
        taken = 0

        def points(indices: NDArray[np.intp]) -> Array:
            cells = np.column_stack(np.unravel_index(indices, shape, order="F"))
            return self.place(problem, cells, shape, rng)

        def in_order() -> Iterator[Array]:
            nonlocal taken
            for start in range(0, size, _BLOCK):
                for index, point in enumerate(
                    points(np.arange(start, min(start + _BLOCK, size))), start
                ):
                    taken = index + 1
                    if index not in scouted:
                        yield point

        failures, any_ok = 0, False
        for run in evaluator.stream(in_order()):
            any_ok |= run.ok
            failures += run.status == "failed"
            if not any_ok and failures == _FAILURES_BEFORE_SCOUTING and not scouted:
                # A bad corner, or a broken model? Cells from all over the grid will tell.
                far = taken + rng.choice(size - taken, min(_SCOUTS, size - taken), replace=False)
                scouted.update(far.tolist())
                evaluator.map(points(far))
        return Findings(reason=f"the grid of {' x '.join(map(str, shape))} points is done")

    def shape(self, problem: Problem) -> list[int]:
        """How many values each parameter takes."""
        given = self.points if isinstance(self.points, dict) else {}
        most = np.where(problem.discrete, problem.upper - problem.lower + 1, np.inf)

        def shape_with(default: int) -> list[int]:
            return [
                len(parameter.choices or ()) or int(min(given.get(name, default), limit))
                for name, parameter, limit in zip(problem.names, problem.free, most, strict=True)
            ]

        if isinstance(self.points, int):
            return shape_with(self.points)
        low, high = 2, self.max_runs or _DEFAULT_RUNS
        budget = high
        while low < high:
            middle = (low + high + 1) // 2
            fits = math.prod(shape_with(middle)) <= budget
            low, high = (middle, high) if fits else (low, middle - 1)
        return shape_with(low)

    def default_runs(self, problem: Problem) -> int:
        return math.prod(self.shape(problem))

    def check(self, problem: Problem) -> None:
        for name in self.points if isinstance(self.points, dict) else ():
            if name not in problem.names:
                raise StudyError(
                    f'points: "{name}" is not a free parameter. There are: '
                    f"{listing(problem.names)}.{suggestion(name, problem.names)}"
                )
        size = math.prod(self.shape(problem))
        if size > MAX_POINTS:
            raise StudyError(
                f"the grid has about 10^{math.log10(size):.0f} points, over the limit of "
                f'{MAX_POINTS:,}. Lower points, or use name = "sobol" with max_runs.'
            )
