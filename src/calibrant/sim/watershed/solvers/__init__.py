"""The ways to advance one model through time. Each is compiled only when it is first used."""

from dataclasses import dataclass

from calibrant.errors import StudyError
from calibrant.series import Array
from calibrant.sim.watershed.checks import positive
from calibrant.sim.watershed.solvers import explicit, implicit, quantized
from calibrant.sim.watershed.solvers.laws import Links, Storm
from calibrant.sim.watershed.solvers.solver import Solution, Solver

_MOST_STEPS = 50_000_000


@dataclass(frozen=True)
class Adaptive(Solver):
    """The default, which chooses its own steps: an implicit sweep downhill.

    Under a sloping water surface there is no fixed downhill, and it takes explicit steps.
    `tolerance` is the usual error of the hydrograph, as a share of its peak. At a sharp front
    or corner the error can be several times that.
    """

    tolerance: float = 0.003

    def __post_init__(self) -> None:
        if not 1e-7 <= positive("tolerance", self.tolerance) < 1:
            raise StudyError(f"tolerance is {self.tolerance}. Give a share, from 1e-7 to below 1.")

    def _solve(self, links: Links, storm: Storm, hours: Array) -> Solution:
        if links.surface:
            return explicit.solve(links, storm, hours, 0.0, float(self.tolerance))
        return implicit.solve(links, storm, hours, float(self.tolerance))


@dataclass(frozen=True)
class FixedStep(Solver):
    """Forward Euler, the report's DM(dt). It warns if the step is too long to be stable."""

    step_hours: float

    def __post_init__(self) -> None:
        positive("step_hours", self.step_hours)

    def _solve(self, links: Links, storm: Storm, hours: Array) -> Solution:
        if (steps := hours[-1] / self.step_hours) > _MOST_STEPS:
            raise StudyError(f"the simulation would take {steps:.3g} steps. Give a longer step.")
        return explicit.solve(links, storm, hours, float(self.step_hours), 0.0)


@dataclass(frozen=True)
class Quantized(Solver):
    """Flows in whole quanta, changed event by event: the report's QM(D).

    The quantum is in mm/h over one cell. With `granule_hours`, cells fire only at multiples of
    it: QM(D, d). The granule must be as short as a stable fixed step.
    """

    quantum_mm_per_h: float
    granule_hours: float | None = None

    def __post_init__(self) -> None:
        positive("quantum_mm_per_h", self.quantum_mm_per_h)
        if self.granule_hours is not None:
            positive("granule_hours", self.granule_hours)

    def _solve(self, links: Links, storm: Storm, hours: Array) -> Solution:
        granule = float(self.granule_hours or 0)
        return quantized.solve(links, storm, hours, float(self.quantum_mm_per_h), granule)
