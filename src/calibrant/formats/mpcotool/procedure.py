"""MPCOTool's designs, hill climbing and genetic algorithm, on its own random numbers."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from pydantic import Field, InstanceOf

from calibrant.engine.evaluator import Evaluator
from calibrant.formats.mpcotool import output_files
from calibrant.formats.mpcotool.gsl_random import GslGenerator, mersenne_twister, tausworthe
from calibrant.formats.mpcotool.objective import PointEvaluator
from calibrant.formats.mpcotool.setup import Setup
from calibrant.methods._draws import Draws
from calibrant.methods._ranking import Scored, lowest
from calibrant.methods._region import Region
from calibrant.methods.design._grid import GridDesign
from calibrant.methods.design._random import placed
from calibrant.methods.design.monte_carlo import MonteCarlo
from calibrant.methods.evolve._genome import Coding
from calibrant.methods.evolve.genetic import Genetic
from calibrant.methods.method import Method
from calibrant.models.templates.template import TemplateFile
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem
from calibrant.series import Array


class Procedure(Method):
    """The search that an MPCOTool input describes. It writes that tool's files as it goes.

    A resumed study replays it from the start, and so writes them whole again.
    """

    uses_residuals: ClassVar[bool] = False

    setup: InstanceOf[Setup] = Field(exclude=True)
    names: list[str] = Field(exclude=True, description="The parameter for each variable.")
    templates: dict[str, InstanceOf[TemplateFile]] = Field(exclude=True)
    echo: Callable[[str], object] | None = Field(exclude=True)

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        setup, method, seed = self.setup, self.setup.method, self.seed or 0
        climbing = " and climb" if setup.steps or setup.final_steps else ""
        evaluator.publish(Findings(plan=f"{method.title()}{climbing}, as the input file says"))
        with output_files.opened(setup, self.echo) as files:
            objective = PointEvaluator(
                setup, [self.names.index(n) for n in problem.names], evaluator, files
            )
            search, best = _Search(setup, objective, files), None
            try:
                if isinstance(method, Genetic):
                    best = search.breed(method, GslGenerator(mersenne_twister(seed)))
                else:
                    best = search.refine(method, GslGenerator(tausworthe(seed)))
            finally:
                if best is None and (best := objective.best):  # cut short, by Ctrl-C or the budget
                    files.add_best(best)
                if best:
                    values = dict(zip(self.names, best.point.tolist(), strict=True))
                    output_files.write_optimal(setup, self.templates, values)
        return Findings(reason="all that the input file asks for is done", converged=False)

    def default_runs(self, problem: Problem) -> int:
        return self.setup.max_points

    @classmethod
    def title(cls) -> str:
        return "mpcotool"


@dataclass(frozen=True)
class _Search:
    setup: Setup
    objective: PointEvaluator
    files: output_files.OutputFiles

    def breed(self, genetic: Genetic, rng: Draws) -> Scored | None:
        coding = Coding(self._initial_region(), self._levels())
        history = genetic.evolution(coding, self.objective.evaluate, rng)
        for best in itertools.islice(history, genetic.generations):  # noqa: B007
            if self.objective.threshold_met:
                break
        if best.loss == math.inf:
            return None
        self.files.add_best(best)
        return best

    def refine(self, design: GridDesign | MonteCarlo, rng: Draws) -> Scored | None:
        setup, region, keep = self.setup, self._initial_region(), design.keep or 1
        elite: list[Scored] = []
        for _ in range(design.iterations):
            latest = lowest(self.objective.evaluate(self._batch(design, region, rng)), keep)
            if latest:
                latest[0] = self._hill_climb(latest[0], setup.steps, region, rng)
            elite = lowest(elite + latest, keep)
            region = design.refined(region, elite, self._levels())
            self.files.add_ranges(region)
            if elite:
                self.files.add_best(elite[0])
            if self.objective.threshold_met:
                return elite[0]
        if elite and setup.final_steps:
            # MPCOTool starts at the best point of all, but with the last iteration's loss to beat.
            start = Scored(elite[0].point, (latest or elite)[0].loss)
            elite = lowest([elite[0], self._hill_climb(start, setup.final_steps, region, rng)], 1)
            self.files.add_best(elite[0])
        return elite[0] if elite else None

    def _batch(
        self, design: GridDesign | MonteCarlo, region: Region, rng: Draws
    ) -> Iterator[Array]:
        if isinstance(design, MonteCarlo):
            return placed(region, design.blocks(self.setup.draws, region.dimension, rng))
        # The last point of a sweep is wherever its arithmetic puts it, even beside a limit.
        unlimited = replace(region, ceiling=np.full(region.dimension, np.inf))
        return design.grid(
            unlimited, self._levels(), _MaskedGenerator(np.array(self._levels()) > 1, rng)
        )

    def _hill_climb(self, best: Scored, steps: int, region: Region, rng: Draws) -> Scored:
        first = np.array([variable.step for variable in self.setup.variables])
        path = self.setup.climb.path(best, first, region, self.objective.evaluate, rng)
        for _ in range(steps):
            if self.objective.threshold_met:
                break
            best, _step = next(path)
        return best

    def _initial_region(self) -> Region:
        ends = np.array([(v.minimum, v.maximum, v.floor, v.ceiling) for v in self.setup.variables])
        none = np.zeros(len(ends), dtype=bool)
        return Region(ends[:, 0], ends[:, 1], ends[:, 2], ends[:, 3], none, none, none)

    def _levels(self) -> list[int]:
        return [variable.levels for variable in self.setup.variables]


@dataclass(frozen=True)
class _MaskedGenerator:
    """Draws for some columns, zeros for the rest: a variable of one sweep stays at its minimum."""

    columns: NDArray[np.bool_]
    rng: Draws

    def random(self, size: int | tuple[int, ...]) -> Array:
        drawn = np.zeros(size)
        drawn[:, self.columns] = self.rng.random(drawn[:, self.columns].shape)
        return drawn

    def integers(self, below: int, /, *, size: int) -> NDArray[np.int64]:
        return self.rng.integers(below, size=size)
