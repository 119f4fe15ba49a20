"""Run an FMU, in a worker process."""

import contextlib
import math
import os
import shutil
import time
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from calibrant.diagnostic import Diagnostic
from calibrant.errors import CalibrantError, OutputError, StudyError, located
from calibrant.models.fmu.description import Description, FmuVariable
from calibrant.models.fmu.schedule import Reading, Schedule
from calibrant.models.fmu.values import Binding, as_fmi, shape_of
from calibrant.models.model import Outcome, Task
from calibrant.series import Series

if TYPE_CHECKING:  # these import FMPy, which the main process may lack
    from calibrant.models.fmu.instance import Instance
    from calibrant.models.fmu.signals import InputTables
    from calibrant.models.fmu.stepping import Stepper

# Heuristics.
DEFAULT_TOLERANCE = 1e-8  # so that the solver's error stays below a finite-difference step's effect
TIGHTER = 1e-3  # times the tolerance, in a `RefinedTask`
_KEPT = 1e-6  # a value that reads back within this was kept; an FMU may hold it as a float32
_QUICK = 1.0  # seconds, within which a failed run is repeated for its log


@dataclass(frozen=True, eq=False)
class FmuSetup:
    """All that a worker needs besides the file. `sizes` are the structural parameters' starts."""

    description: Description
    parameters: Mapping[str, Binding]
    sizes: Mapping[str, Any]
    schedules: Mapping[str, Schedule]
    tolerance: float | None


class RefinedTask(Task):
    """A task to be done with steps of half the size, or in model exchange a tighter tolerance."""


class Reused(Outcome):
    """The outcome of a simulation that was not the first in its process."""


class _UnexplainedError(OutputError):
    """An FMI call failed, and the FMU logged no cause."""


class _Start(NamedTuple):
    name: str
    variable: FmuVariable
    elements: list[Any]


class FmuSimulation:
    """Unpacks and loads the FMU at its first task; with `reloads`, loads it for each."""

    def __init__(
        self, setup: FmuSetup, file: Path, home: Path, scratch: Path, reloads: bool
    ) -> None:
        self._setup, self._file, self._home, self._reloads = setup, file, home, reloads
        self._folder = scratch / str(os.getpid())
        self._instance: Instance | None = None
        self._inputs: dict[tuple[str, bool], InputTables] = {}
        self._is_used, self._may_refresh = False, True

    def __call__(self, tasks: Sequence[Task]) -> list[Outcome]:
        """Do one task, of one experiment."""
        [task] = tasks
        [(label, values)] = task.inputs.items()
        kind, started = Reused if self._is_used else Outcome, time.perf_counter()
        instance = None
        try:
            instance, started = self._loaded(), time.perf_counter()
            outputs = self._simulate(instance, label, values, isinstance(task, RefinedTask))
        except CalibrantError as caught:
            error, seconds = caught, time.perf_counter() - started
            if isinstance(error, _UnexplainedError) and seconds < _QUICK:
                try:  # many FMUs say why only with logging on, which would slow every run
                    instance = self._loaded()
                    self._simulate(
                        instance, label, values, isinstance(task, RefinedTask), logs=True
                    )
                except CalibrantError as explained:
                    error = explained
            logged = "\n".join(text for _, text in instance.messages) if instance else ""
            return [kind(task.number, {}, error, logged, seconds)]
        named = {(label, name): series for name, series in outputs.items()}
        return [kind(task.number, named, None, "", time.perf_counter() - started)]

    def _loaded(self) -> "Instance":
        from calibrant.models.fmu.instance import Instance

        if not self._is_used:
            self._unpack()
            self._is_used = True
        if self._instance and self._reloads:
            self._instance.unload()
            self._instance = None
        if self._instance is None:
            self._instance = Instance(self._setup.description, self._folder)
            os.chdir(self._home)
        return self._instance

    def _unpack(self) -> None:
        """Each process has a copy, since an FMU may write among its resources."""
        import psutil

        for other in self._folder.parent.iterdir():
            if other.name.isdigit() and not psutil.pid_exists(int(other.name)):
                shutil.rmtree(other, ignore_errors=True)
        try:
            with zipfile.ZipFile(self._file) as archive:
                for member in archive.infolist():
                    path = Path(archive.extract(member, self._folder))
                    if member.external_attr >> 16 & 0o100:  # a program that the FMU starts
                        path.chmod(0o700)
        except Exception as error:  # zipfile and each of its codecs have their own
            raise StudyError(f"it cannot be unpacked: {error}", at=("model", "fmu")) from None

    def _simulate(
        self,
        instance: "Instance",
        label: str,
        values: Mapping[str, Any],
        is_refined: bool,
        logs: bool = False,
    ) -> dict[str, Series]:
        from fmpy.fmi1 import FMICallException

        from calibrant.models.fmu.instance import FATAL
        from calibrant.models.fmu.signals import InputTables

        schedule = self._setup.schedules[label]
        schedule = schedule.halved() if is_refined else schedule
        if (label, is_refined) not in self._inputs:
            self._inputs[label, is_refined] = InputTables(schedule)
        starts, sizes = start_values(self._setup, values)
        refresh = (
            self._may_refresh
            and bool(schedule.signals)
            and any(each.binding.variable.feedthrough for each in schedule.readings.values())
        )
        stepper = None
        instance.instantiate(logs=logs)
        try:
            stepper = self._initialised(
                instance, schedule, self._inputs[label, is_refined], starts, sizes
            )
            if instance.description.is_co_simulation:
                has_ended = stepper.co_simulate(refresh=refresh)
            else:
                is_resized = sizes != self._setup.sizes
                tolerance = self._setup.tolerance or DEFAULT_TOLERANCE
                tolerance *= TIGHTER if is_refined else 1
                has_ended = stepper.integrate(tolerance, is_resized=is_resized)
            with contextlib.suppress(FMICallException):  # the results are in
                instance.fmu.terminate()
        except FMICallException as error:
            when = f"at time {stepper.time:g}" if stepper else "in initialisation"
            kind = OutputError if instance.reason else _UnexplainedError
            failure = kind(f"the FMU failed {when}, in {error.function}{instance.reason}")
            if error.status >= FATAL:  # the standard forbids any further call
                instance.unload()
                self._instance = None
                raise failure from None
            if not (refresh and stepper and error.function.startswith(("fmi2Get", "fmi3Get"))):
                raise failure from None
        else:
            return _outputs(stepper, has_ended)
        finally:
            if self._instance:
                instance.free()
        # The standard lets an FMU refuse a get that follows a set with no step between them.
        self._may_refresh = False
        try:
            return self._simulate(instance, label, values, is_refined, logs)
        except OutputError:
            self._may_refresh = True
            raise

    def _initialised(
        self,
        instance: "Instance",
        schedule: Schedule,
        inputs: "InputTables",
        starts: Sequence[_Start],
        sizes: Mapping[str, Any],
    ) -> "Stepper":
        from calibrant.models.fmu.signals import SampleRecorder, input_setter
        from calibrant.models.fmu.stepping import Stepper

        def set_all(group: Sequence[_Start]) -> None:
            for _, variable, elements in group:
                instance.set(variable, elements)

        apart = ("structuralParameter", "input")  # each is set in a mode of its own
        structural, held = ([s for s in starts if s.variable.causality == c] for c in apart)
        others = [each for each in starts if each.variable.causality not in apart]
        if structural:
            instance.fmu.enterConfigurationMode()
            set_all(structural)
            instance.fmu.exitConfigurationMode()
        start, stop = float(schedule.times[0]), float(schedule.times[-1])
        # The FMU adds each step to its time, and must not find that rounding took it past the end.
        stop += 4 * math.ulp(max(abs(start), abs(stop)))
        instance.enter_initialisation(start, stop, self._setup.tolerance, lambda: set_all(others))
        set_all(held)
        set_inputs = input_setter(instance, schedule, sizes, range(len(schedule.signals)))
        set_inputs(inputs.after[0])
        instance.fmu.exitInitializationMode()
        for each in starts:
            _check_kept(instance, each)
        recorder = SampleRecorder(instance, schedule, sizes)
        return Stepper(instance, schedule, inputs, sizes, recorder, set_inputs, start)


def start_values(setup: FmuSetup, values: Mapping[str, Any]) -> tuple[list[_Start], dict[str, Any]]:
    """What to set each variable to, and the structural parameters' values then."""
    sizes = {name: values.get(name, start) for name, start in setup.sizes.items()}
    starts = []
    for name, binding in setup.parameters.items():
        with located(("parameters", name)):
            elements = as_fmi(binding, values[name], shape_of(binding.variable, sizes))
        starts.append(_Start(name, binding.variable, elements))
    return starts, sizes


def _check_kept(instance: "Instance", start: _Start) -> None:
    if not start.variable.is_numeric:
        return
    held = instance.get(start.variable, len(start.elements))
    for given, found in zip(start.elements, held, strict=True):
        if start.variable.type == "Boolean":
            given, found = bool(given), bool(found)
        if not math.isclose(given, found, rel_tol=_KEPT * start.variable.is_real):
            raise OutputError(
                f"the FMU does not keep the value of {start.name}: it was set to {given:g}, and "
                f"after initialisation it is {found:g}"
            )


def _outputs(stepper: "Stepper", has_ended: bool) -> dict[str, Series]:
    schedule, recorder = stepper.schedule, stepper.recorder
    slack = _KEPT * schedule.step
    if has_ended and stepper.time < schedule.needed - slack:
        raise OutputError(
            f"the FMU ended the simulation at time {stepper.time:g}, before the last observation "
            f"at {schedule.needed:g}{stepper.instance.reason}"
        )
    is_early = has_ended and stepper.time < schedule.times[-1] - slack
    times = np.array(recorder.times)
    outputs = {}
    for name, reading in schedule.readings.items():
        with located(("targets", name)):
            values = recorder.values(reading.binding)
        outputs[name] = _series(name, reading, times, values, is_early)
    return outputs


def _series(name: str, reading: Reading, times: Any, values: Any, is_early: bool) -> Series:
    if not reading.is_final:
        return Series(values[:, 0].copy(), (times,), ("time",), time=reading.time)
    early = Diagnostic(
        "fit",
        "doubtful",
        f"The FMU ended the simulation before stop_time, so {name} is its value at that moment.",
        advice="If that is not meant, give the observation a time.",
    )
    return Series(values[-1].copy(), diagnostics=(early,) * bool(is_early))
