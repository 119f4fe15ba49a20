"""Move numbers to and from an instance at each step: its inputs, and the sampled variables."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from calibrant.errors import StudyError
from calibrant.models.fmu.description import FmuVariable
from calibrant.models.fmu.instance import Instance
from calibrant.models.fmu.schedule import Schedule
from calibrant.models.fmu.values import Binding, shape_of
from calibrant.series import Array


class _Block:
    """Variables of one type that are got or set in one call. `columns` are each one's own."""

    def __init__(
        self,
        instance: Instance,
        verb: str,
        variables: Iterable[FmuVariable],
        sizes: Mapping[str, Any],
    ) -> None:
        distinct = list({each.reference: each for each in variables}.values())
        self.variables, self.columns, size = distinct, {}, 0
        for each in distinct:
            shape = shape_of(each, sizes)
            self.columns[each.reference] = size + np.arange(math.prod(shape)).reshape(shape)
            size += math.prod(shape)
        self.call, self.buffer = instance.prepared(verb, distinct, size)
        self.array = np.ctypeslib.as_array(self.buffer)

    def columns_of(self, binding: Binding) -> Any:
        columns, element = self.columns[binding.variable.reference], binding.element
        if element and any(i >= n for i, n in zip(element, columns.shape, strict=True)):
            raise StudyError(
                f"the FMU's {binding.variable.name} has the shape {list(columns.shape)}, so it has "
                f"no element {[i + 1 for i in element]}."
            )
        return np.ravel(columns[element or ...])


class SampleRecorder:
    """Takes samples of the schedule's readings."""

    def __init__(self, instance: Instance, schedule: Schedule, sizes: Mapping[str, Any]) -> None:
        variables = [each.binding.variable for each in schedule.readings.values()]
        self._blocks = {
            kind: _Block(instance, "Get", (v for v in variables if v.type == kind), sizes)
            for kind in dict.fromkeys(each.type for each in variables)
        }
        self._rows: dict[str, list[bytes]] = {kind: [] for kind in self._blocks}
        self._work = [(b.call, b.buffer, self._rows[k].append) for k, b in self._blocks.items()]
        self.times: list[float] = []

    def sample(self, time: float) -> None:
        """Read the variables."""
        self.times.append(time)
        for call, buffer, keep in self._work:
            call()
            keep(bytes(buffer))

    def values(self, binding: Binding) -> Array:
        """A row for each sample, and a column for each element, in the study's unit."""
        block = self._blocks[kind := binding.variable.type]
        table = np.frombuffer(b"".join(self._rows[kind]), block.array.dtype)
        values: Array = table.reshape(len(self.times), -1)[:, block.columns_of(binding)]
        values = (values != 0 if kind == "Boolean" else values).astype(float)
        return binding.unit.shown(values) if binding.unit else values


class InputTables:
    """A schedule's inputs, a column each: `before` and `after` each time, and at mid-step.

    `limits` has, for each step, the index of the next time at which an input steps or bends.
    """

    def __init__(self, schedule: Schedule) -> None:
        times, signals = schedule.times, schedule.signals

        def table(at: Array, *, after: bool) -> Array:
            return np.array([s.at(at, after=after) for s in signals]).reshape(-1, at.size).T

        self.before, self.after = table(times, after=False), table(times, after=True)
        self.middle = table((times[1:] + times[:-1]) / 2, after=True)
        self.steps: list[bool] = (self.before != self.after).any(axis=1).tolist()
        breakpoints = np.concatenate([times[-1:], *(each.breakpoints for each in signals)])
        ends = np.flatnonzero(np.isin(times, breakpoints))
        self.limits: list[int] = ends[np.searchsorted(ends, np.arange(1, times.size))].tolist()


def input_setter(
    instance: Instance, schedule: Schedule, sizes: Mapping[str, Any], chosen: Sequence[int]
) -> Callable[[Array], None]:
    """A function that sets the `chosen` signals from a row of `InputTables`."""
    bindings = {i: schedule.signals[i].binding for i in chosen}
    work = []
    for kind in dict.fromkeys(each.variable.type for each in bindings.values()):
        own = {i: each for i, each in bindings.items() if each.variable.type == kind}
        block = _Block(instance, "Set", (each.variable for each in own.values()), sizes)
        for variable in block.variables:  # for the elements of an array that have no signal
            columns = block.columns[variable.reference]
            block.array[columns] = np.resize(variable.start or 0, columns.shape)
        places = np.concatenate([block.columns_of(each) for each in own.values()])
        work.append((block.array, places, np.array(list(own)), block.call))

    def set_inputs(row: Array) -> None:
        for array, places, sources, call in work:
            array[places] = row[sources]
            call()

    return set_inputs
