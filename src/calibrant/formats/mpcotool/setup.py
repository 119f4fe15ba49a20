"""What an input says, as plain data that no longer depends on its spelling."""

import math
from dataclasses import dataclass
from pathlib import Path

from calibrant.methods.design._grid import GridDesign
from calibrant.methods.design.monte_carlo import MonteCarlo
from calibrant.methods.evolve.genetic import Genetic
from calibrant.methods.optimise.climb import Climb


@dataclass(frozen=True)
class MpcotoolVariable:
    """`format` is printf's. `levels` is its count of sweeps or of bits, and `step` 0 if unused."""

    name: str
    minimum: float
    maximum: float
    floor: float
    ceiling: float
    format: str
    levels: int
    step: float

    def text(self, value: float) -> str:
        """A value as templates and output files have it."""
        return self.format % value


@dataclass(frozen=True)
class SimulatorInput:
    """One input of the simulator: a template, or a file that is copied as it is."""

    file: str
    is_template: bool


@dataclass(frozen=True)
class MpcotoolExperiment:
    """`name` is the data file that the evaluator is given."""

    name: str
    weight: float
    slots: tuple[SimulatorInput, ...]


@dataclass(frozen=True)
class Setup:
    """A whole input. Programs are paths relative to `home`; an empty one is not used."""

    home: Path
    simulator: str
    evaluator: str
    cleaner: str
    experiments: tuple[MpcotoolExperiment, ...]
    variables: tuple[MpcotoolVariable, ...]
    norm: str | float
    method: GridDesign | MonteCarlo | Genetic
    draws: int  # in each iteration of Monte Carlo
    climb: Climb
    steps: int
    final_steps: int
    seed: int
    threshold: float
    timeout: float
    result_file: Path
    variables_file: Path

    @property
    def max_points(self) -> int:
        """How many points it evaluates if the threshold is never met."""
        method = self.method
        if isinstance(method, Genetic):
            return method.population + ((method.generations or 1) - 1) * sum(method.births)
        batch = self.draws or math.prod(variable.levels for variable in self.variables)
        trials = self.climb.trials or 2 * len(self.variables)
        return method.iterations * (batch + self.steps * trials) + self.final_steps * trials

    @property
    def optimal_files(self) -> dict[Path, SimulatorInput]:
        """Where each experiment's inputs are saved for the best point."""
        return {
            self.home / f"optimal-{k}-{e}": slot
            for e, experiment in enumerate(self.experiments)
            for k, slot in enumerate(experiment.slots)
        }

    @property
    def read_files(self) -> list[str]:
        """Every file that the input names for reading."""
        slots = [slot.file for experiment in self.experiments for slot in experiment.slots]
        data = [experiment.name for experiment in self.experiments if self.evaluator]
        return [*filter(None, [self.simulator, self.evaluator, self.cleaner]), *slots, *data]
