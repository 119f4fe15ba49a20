"""Take an initialised instance through a schedule, by co-simulation or by model exchange."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from calibrant.errors import OutputError, StudyError
from calibrant.models.fmu.instance import Instance
from calibrant.models.fmu.schedule import Schedule
from calibrant.models.fmu.signals import InputTables, SampleRecorder, input_setter
from calibrant.series import Array

# Heuristics.
_MAX_ITERATIONS = 1000  # of one event
_MAX_EVENTS = 10_000  # of state, within one step of the schedule
_ROUNDING = 1e-13  # the relative difference within which two times are one


@dataclass
class Stepper:
    """Its methods return whether the FMU ended the simulation itself. `time` is where it stands."""

    instance: Instance
    schedule: Schedule
    inputs: InputTables
    sizes: Mapping[str, Any]
    recorder: SampleRecorder
    set_inputs: Callable[[Array], None]
    time: float

    def co_simulate(self, *, refresh: bool) -> bool:
        """Hold each input at its mid-step value, which is second order; its first would lag.

        With `refresh`, the inputs are set to those of the moment before a sample is taken.
        """
        times, is_sampled = self.schedule.times.tolist(), self.schedule.is_sampled.tolist()
        do_step, sample = self.instance.do_step, self.recorder.sample
        inputs, has_inputs = self.inputs, bool(self.schedule.signals)
        sample(self.time)
        for k in range(1, len(times)):
            if has_inputs:
                self.set_inputs(inputs.middle[k - 1])
            ended = do_step(self.time, times[k] - self.time)
            if ended is not None:
                self._sample_end(min(max(ended, self.time), times[k]))
                return True
            self.time = times[k]
            if is_sampled[k]:
                if refresh:
                    self.set_inputs(inputs.after[k])
                sample(self.time)
        return False

    def integrate(self, tolerance: float, *, is_resized: bool) -> bool:
        """Integrate the states, and handle time, state, step and input events.

        A sample at the time of an event is taken after it.
        """
        try:
            from calibrant.models.fmu.cvode import Integrator
        except OSError as error:
            raise StudyError(
                f"model exchange needs FMPy's CVODE, which does not load on this system ({error}). "
                "Export the FMU for co-simulation.",
                at=("model", "fmu"),
            ) from None
        fmu, description, inputs = self.instance.fmu, self.instance.description, self.inputs
        times, is_sampled = self.schedule.times.tolist(), self.schedule.is_sampled.tolist()
        counts = description.states, description.event_indicators
        if is_resized:
            counts = fmu.getNumberOfContinuousStates(), fmu.getNumberOfEventIndicators()
        signals = self.schedule.signals  # an array is set whole, also if some elements are held
        moving = {each.binding.variable.address for each in signals if not each.is_held}
        varying = [i for i, each in enumerate(signals) if each.binding.variable.address in moving]
        set_varying = input_setter(self.instance, self.schedule, self.sizes, varying)
        origin, base, slope = times[0], inputs.after[0], 0 * inputs.after[0]

        def set_time(time: float) -> None:
            fmu.setTime(time)
            if varying:
                set_varying(base + (time - origin) * slope)

        if (next_event := self._update()) is None:
            self._sample_end(self.time)
            return True
        self.recorder.sample(self.time)
        span = times[0], times[-1]
        near = _ROUNDING * max(map(abs, span))
        solver = Integrator(self.instance, counts, set_time, span, tolerance)
        try:
            solver.restart(self.time)
            last = 0
            for k in range(1, len(times)):
                if k > last:  # up to the next breakpoint, the inputs are linear
                    last, origin, base = inputs.limits[k - 1], times[k - 1], inputs.after[k - 1]
                    slope = (inputs.before[last] - base) / (times[last] - origin)
                goal, state_events, has_arrived = times[k], 0, False
                while not has_arrived:
                    limit = min(times[last], next_event)
                    target, is_root = (
                        min(limit, next_event if next_event < goal + near else goal),
                        False,
                    )
                    if target - self.time > near:
                        self.time, is_root = solver.advance(target, limit)
                    else:
                        self.time = max(self.time, target)
                        fmu.setTime(self.time)
                    is_timed = next_event - self.time <= near
                    if is_timed and next_event > self.time:  # the FMU compares times exactly
                        fmu.setTime(next_event)
                    has_arrived = goal - self.time <= near
                    is_stepped = has_arrived and inputs.steps[k]
                    is_asked = has_ended = False
                    if description.needs_completed_step:
                        is_asked, has_ended = fmu.completedIntegratorStep()
                    if not has_ended and (is_root or is_timed or is_stepped or is_asked):
                        fmu.enterEventMode()
                        if is_stepped:
                            self.set_inputs(inputs.after[k])
                        if (following := self._update()) is None:
                            has_ended = True
                        else:
                            is_stale = is_timed and following <= next_event
                            next_event = math.inf if is_stale else following
                            solver.restart(self.time)
                    if has_ended:
                        self._sample_end(self.time)
                        return True
                    if (state_events := state_events + is_root) > _MAX_EVENTS:
                        raise OutputError(
                            f"the FMU chatters: over {_MAX_EVENTS:,} events by time {self.time:g}"
                        )
                if is_sampled[k]:
                    self.recorder.sample(goal)
        finally:
            solver.close()
        return False

    def _update(self) -> float | None:
        """Iterate an event. Returns the time of the next one; None if the FMU asks to end."""
        fmu = self.instance.fmu
        update = fmu.newDiscreteStates if self.instance.is_fmi2 else fmu.updateDiscreteStates
        for _ in range(_MAX_ITERATIONS):
            again, has_ended, _, _, has_next, next_event = update()
            if has_ended:
                return None
            if not again:
                fmu.enterContinuousTimeMode()
                return float(next_event) if has_next else math.inf
        raise OutputError(f"the FMU's event iteration does not converge at time {self.time:g}")

    def _sample_end(self, time: float) -> None:
        self.time = time
        if not self.recorder.times or time > self.recorder.times[-1]:
            self.recorder.sample(time)
