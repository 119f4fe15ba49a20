"""Time courses and steady states of one compiled SBML document, by CVODE in libRoadRunner."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import roadrunner

from calibrant.errors import OutputError, StudyError
from calibrant.series import Array

# Heuristic constants.
RELATIVE_TOLERANCE = 1e-8
ABSOLUTE_TOLERANCE = 1e-12  # times the largest initial state, if that is below 1
MAX_STEPS = 100_000  # between two times
# A state is steady if it changes so little while the time grows tenfold: relative to its value,
# plus relative to the largest that it has had.
STEADY_RELATIVE, STEADY_OF_LARGEST = 1e-6, 1e-9
# The rates at one time cannot tell a steady state from a slow drift, or from the wait for an event.
MIN_STEADY_TIME, MAX_STEADY_TIME = 1e8, 1e14


class OdeSystem:
    """Compiled once, and started afresh for each simulation."""

    def __init__(self, sbml: str, selections: Sequence[str], states: Sequence[str]) -> None:
        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)  # failures are raised as well
        self._sbml, self._selections, self._states = sbml, selections, states
        try:
            self._load()
        except RuntimeError as error:
            raise StudyError(f"libRoadRunner cannot load the model: {_cause(error)}.") from None

    def start(self, inputs: Mapping[str, float]) -> None:
        """Go back to time 0, with these parameters."""
        if self._model.getNumEvents():  # a delayed event that is still pending outlives a reset
            self._load()
        for name, value in inputs.items():
            self._model.setValue(f"init({name})", value)
        self._runner.resetAll()
        largest = np.abs(self.values(self._states)).max(initial=0)
        self._tolerance = ABSOLUTE_TOLERANCE * float(largest if 0 < largest < 1 else 1)
        self._integrator.setValue("absolute_tolerance", self._tolerance)

    def values(self, selections: Iterable[str]) -> Array:
        """Those at the time that has been reached."""
        return np.array([self._model.getValue(name) for name in selections], dtype=np.float64)

    def course(self, times: Sequence[float]) -> Array:
        """The selections at ascending times, in rows. The last may be infinite."""
        finite = [time for time in times if time < math.inf]
        grid = [0.0] * (not finite or finite[0] > 0) + finite
        skipped = len(grid) - len(finite)
        grid += [1e-9] * (len(grid) == 1)  # libRoadRunner needs two
        try:
            rows = np.array(self._runner.simulate(times=grid))[skipped : skipped + len(finite)]
        except RuntimeError as error:
            raise OutputError(f"the integration failed: {_cause(error)}") from None
        if len(finite) == len(times):
            return rows
        self._settle(grid[-1])
        return np.vstack([rows, self.values(self._selections)])

    def _load(self) -> None:
        """libRoadRunner compiles a document only the first time."""
        self._runner: Any = roadrunner.RoadRunner(self._sbml)
        self._runner.timeCourseSelections = list(self._selections)
        self._model: Any = self._runner.model
        self._integrator: Any = self._runner.integrator
        self._integrator.setValue("relative_tolerance", RELATIVE_TOLERANCE)
        self._integrator.setValue("maximum_num_steps", MAX_STEPS)

    def _settle(self, time: float) -> None:
        """Integrate on to the steady state. Newton's method could find one that is not reached."""
        before = self.values(self._states)
        largest, first = np.abs(before), max(MIN_STEADY_TIME, 10 * time)
        while time < max(MAX_STEADY_TIME, first):
            end = max(10 * time, 1.0)
            try:
                self._integrator.integrate(time, end - time)
            except RuntimeError as error:
                raise OutputError(f"no steady state was reached: {_cause(error)}") from None
            time, after = end, self.values(self._states)
            if not np.isfinite(after).all():
                raise OutputError("no steady state was reached: a state is not finite")
            largest = np.maximum(largest, np.abs(after))
            allowed = STEADY_RELATIVE * np.abs(after) + STEADY_OF_LARGEST * largest
            moving = np.abs(after - before) > allowed + self._tolerance
            if time >= first and not moving.any():
                return
            before = after
        name = self._states[int(moving.argmax())].strip("[]")
        raise OutputError(f"no steady state was reached: {name} still changes at time {time:g}")


def _cause(error: Exception) -> str:
    """libRoadRunner's message, without the C++ function that raised it."""
    return re.split(r";? In (?:virtual )?\w+ |,? at (?:\w+ )*rr", str(error))[0].strip(" .")[:300]
