"""The base class of the full factorial designs."""

import itertools
import math
import sys
from abc import abstractmethod
from bisect import bisect
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from pydantic import Field, PositiveInt

from calibrant.engine.evaluator import Evaluator
from calibrant.errors import StudyError
from calibrant.methods._draws import Draws
from calibrant.methods._ranking import Scored, lowest
from calibrant.methods._region import Region, check_names
from calibrant.methods.design._refinement import BLOCK_SIZE, DEFAULT_RUNS, RefinedDesign
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem
from calibrant.series import Array

MAX_POINTS = 100_000_000

# Heuristics: if the first runs all fail, random cells tell a bad corner from a broken model.
_FAILURES_BEFORE_SPOT_CHECK = 10
_SPOT_CHECKS = 20


class GridDesign(RefinedDesign):
    """One point for each cell of a grid; the first parameter changes fastest."""

    max_dimension = 20  # two points each make a million runs

    points: PositiveInt | dict[str, PositiveInt] | None = Field(
        None,
        description="Values for each parameter: one number, or a table by name. Default: as many "
        "as `max_runs` (or 1,000 runs) allows. Every one of a parameter's `choices` is taken.",
    )

    @abstractmethod
    def place(self, region: Region, cells: NDArray[np.intp], shape: list[int], rng: Draws) -> Array:
        """The point of each cell; one row of indices a cell."""

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        region, shape = Region.of(problem, priors=True), self.shape(problem)
        elite: list[Scored] = []
        for _ in range(self.iterations):
            batch = self._evaluated(region, shape, evaluator, rng)
            elite = lowest(itertools.chain(elite, batch), self.keep or 1)
            region = self.refined(region, elite, shape)
        times = f" {self.iterations} times" if self.iterations > 1 else ""
        return Findings(reason=f"the grid of {' x '.join(map(str, shape))} points is done{times}")

    def grid(self, region: Region, shape: list[int], rng: Draws) -> Iterator[Array]:
        """The point of every cell in turn, made a block at a time."""
        size = math.prod(shape)
        for start in range(0, size, BLOCK_SIZE):
            indices = np.arange(start, min(start + BLOCK_SIZE, size))
            yield from self.place(region, _cells(indices, shape), shape, rng)

    def margin(self, region: Region, spread: Array, shape: Sequence[int]) -> Array:
        count = np.array(shape)
        if self.tolerance is None:
            cell: Array = region.width / count
            return cell
        return np.where(count > 1, self.tolerance * spread / np.maximum(count - 1, 1), 0.0)

    def _evaluated(
        self, region: Region, shape: list[int], evaluator: Evaluator, rng: Generator
    ) -> Iterator[Scored]:
        size = math.prod(shape)
        checked: set[int] = set()
        taken = 0

        def in_order() -> Iterator[Array]:
            nonlocal taken
            for index, point in enumerate(self.grid(region, shape, rng)):
                taken = index + 1
                if index not in checked:
                    yield point

        failures, any_ok = 0, False
        for run in evaluator.stream(in_order()):
            yield Scored(run.point, run.loss)
            any_ok |= run.ok
            failures += run.status == "failed"
            if not any_ok and failures == _FAILURES_BEFORE_SPOT_CHECK and not checked:
                left = size - taken
                sample = taken + rng.choice(left, min(_SPOT_CHECKS, left), replace=False)
                checked.update(sample.tolist())
                checks = evaluator.map(self.place(region, _cells(sample, shape), shape, rng))
                yield from (Scored(each.point, each.loss) for each in checks)

    def shape(self, problem: Problem) -> list[int]:
        """The number of levels of each parameter."""
        given = self.points if isinstance(self.points, dict) else {}
        max_levels = np.where(problem.discrete, problem.upper - problem.lower + 1, np.inf)

        def shape_with(default: int) -> list[int]:
            return [
                len(parameter.choices or ()) or int(min(given.get(name, default), limit))
                for name, parameter, limit in zip(
                    problem.names, problem.free, max_levels, strict=True
                )
            ]

        if isinstance(self.points, int):
            return shape_with(self.points)
        budget = self.max_runs // self.iterations if self.max_runs else DEFAULT_RUNS
        levels = range(3, min(budget, sys.maxsize) + 1)  # 2 is taken even if it does not fit
        return shape_with(2 + bisect(levels, budget, key=lambda n: math.prod(shape_with(n))))

    def default_runs(self, problem: Problem) -> int:
        return math.prod(self.shape(problem)) * self.iterations

    def check(self, problem: Problem) -> None:
        check_names("points", self.points, problem)
        size = math.prod(self.shape(problem))
        if size > MAX_POINTS:
            raise StudyError(
                f"the grid has about 10^{math.log10(size):.0f} points, over the limit of "
                f'{MAX_POINTS:,}. Lower points, or use name = "sobol" with max_runs.'
            )


def _cells(indices: NDArray[np.intp], shape: list[int]) -> NDArray[np.intp]:
    # np.unravel_index takes at most 64 parameters, however many of them have a single value.
    strides = np.cumprod([1, *shape[:-1]])
    cells: NDArray[np.intp] = indices[:, None] // strides % np.array(shape)
    return cells
