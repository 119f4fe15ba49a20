"""A log posterior whose likelihood comes from an emulator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calibrant.methods.infer._surrogate.emulator import OutputEmulator
from calibrant.methods.infer._surrogate.runs import FailureRegion, TrainingRuns
from calibrant.problem.space import Values
from calibrant.series import Array


@dataclass(frozen=True, eq=False)
class EmulatedDensity:
    """The prior times a `likelihood` of the emulated outputs. Penalties and constraints are exact.

    The density is 0 where the model is expected to fail.
    """

    runs: TrainingRuns
    emulator: OutputEmulator
    failures: FailureRegion
    likelihood: Callable[[Array, Sequence[Values]], Array]

    def __call__(self, z: Array) -> Array:
        """The log posterior at normal scores."""
        found = self.log_likelihood(z, self.runs.to_points(z)) - np.vecdot(z, z) / 2
        return np.where(self.failures.holds(z), -np.inf, found)

    def log_likelihood(self, z: Array, points: Array) -> Array:
        """The emulator's counterpart of `Problem.log_likelihood`."""
        problem = self.runs.problem
        values = [problem.values(point) for point in points]
        with np.errstate(all="ignore"):
            found = self.likelihood(self.emulator.predict(z, points), values)
        if problem.penalties:
            penalties = np.array([problem.penalty_residuals(problem.constants | v) for v in values])
            found -= np.vecdot(penalties, penalties) / 2
        if problem.constraints or len(values[0]) > len(problem.slices):
            found[[bool(problem.violation(each)) for each in values]] = -np.inf
        return np.where(np.isnan(found), -np.inf, found)
