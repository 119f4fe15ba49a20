"""The times at which one experiment is stepped and sampled, and its inputs at those times."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calibrant.errors import StudyError
from calibrant.models.fingerprint.files import digest
from calibrant.models.fmu.description import Description
from calibrant.models.fmu.values import Binding
from calibrant.series import Array, TimeAxis

MAX_DEFAULT_STEPS = 1000  # as in FMPy, so that the two step an FMU alike
_MAX_STEPS = 20_000_000  # heuristic: more is a mistake in a unit
_SAME_TIME = 1e-6  # of a step; heuristic: far above rounding, and far below a step's effect


class Signal(NamedTuple):
    """An input: linear between its rows, or held if `is_held`. A repeated time is a step."""

    binding: Binding
    times: Array
    values: Array
    is_held: bool

    def at(self, times: Array, *, after: bool = True) -> Array:
        """Its values just after these times, or just before. The first and last rows hold on."""
        upper = np.searchsorted(self.times, times, side="right" if after else "left")
        lower, upper = np.maximum(upper - 1, 0), np.minimum(upper, self.times.size - 1)
        if self.is_held:
            return self.values[lower]
        width = self.times[upper] - self.times[lower]
        share = np.divide(times - self.times[lower], width, np.zeros(times.size), where=width > 0)
        values: Array = self.values[lower] + share * (self.values[upper] - self.values[lower])
        return values

    @property
    def breakpoints(self) -> Array:
        """The times at which it steps or bends."""
        changes = np.diff(self.values) != 0
        bends = np.append(False, changes) | (np.append(changes, False) & (not self.is_held))
        return np.asarray(self.times[bends])


class Reading(NamedTuple):
    """A target's variable. It is a series, or with `is_final` its value at the end."""

    binding: Binding
    is_final: bool
    time: TimeAxis


@dataclass(frozen=True, eq=False)
class Schedule:
    """The solver halts at each of `times`, and the `readings` are taken where `is_sampled`.

    A simulation that ends before `needed`, the time of the last observation, has failed.
    """

    times: Array
    is_sampled: NDArray[np.bool_]
    step: float
    needed: float
    signals: Sequence[Signal]
    readings: Mapping[str, Reading]

    def halved(self) -> "Schedule":
        """The same samples, by steps of half the size."""
        places = np.arange(1, self.times.size)
        times = np.insert(self.times, places, (self.times[1:] + self.times[:-1]) / 2)
        return replace(self, times=times, is_sampled=np.insert(self.is_sampled, places, False))

    def times_digest(self) -> str:
        """The times, for the fingerprint."""
        return digest(self.times.tobytes() + self.is_sampled.tobytes())

    def inputs_digest(self) -> str:
        """The inputs as they were read, for the fingerprint."""
        parts = (
            repr((s.binding.variable.name, s.binding.element, s.is_held)).encode()
            + s.times.tobytes()
            + s.values.tobytes()
            for s in self.signals
        )
        return digest(b"".join(sorted(parts)))


def fixed_step(fmu: Description, given: float | None) -> float | None:
    """The step of which every communication point must be a multiple, if there is one."""
    if fmu.has_variable_step:
        return fmu.internal_step
    return given or fmu.internal_step or fmu.step_size


def plan(
    fmu: Description,
    span: tuple[float, float],
    given_step: float | None,
    observed: Array,
    signals: Sequence[Signal],
) -> tuple[Array, NDArray[np.bool_], float, list[Signal]]:
    """A regular grid, with the observations' times and the inputs' breakpoints put in.

    An FMU with a fixed step is sampled on both sides of a time that lies between two steps.

    Returns:
        The times, which of them are sampled, the grid's step, and the signals with their rows
        moved to the times that they match but for rounding.
    """
    start, stop = span
    observed = np.unique(observed[(observed >= start) & (observed <= stop)])
    unit = fixed_step(fmu, given_step)
    if not (fmu.has_variable_step or unit):
        unit = _dividing(observed - start, _default_step(stop - start, None))
    step = given_step or _default_step(stop - start, unit or fmu.step_size)
    breakpoints = np.concatenate([[], *(signal.breakpoints for signal in signals)])
    breakpoints = breakpoints[(breakpoints > start) & (breakpoints < stop)]
    if unit:
        step = unit * max(1, round(step / unit))
        stop = start + unit * math.ceil((stop - start) / unit - _SAME_TIME)
        observed, breakpoints = (_around(each, start, unit) for each in (observed, breakpoints))
    near = _SAME_TIME * min(step, stop - start)
    sampled = _merged(_grid(start, stop, step), observed, near)
    every = breakpoints if fmu.has_variable_step or not unit else _grid(start, stop, unit)
    times = _merged(sampled, every, near)
    snapped = [signal._replace(times=_snapped(signal.times, times, near)) for signal in signals]
    return times, np.isin(times, sampled), step, snapped


def _default_step(duration: float, preferred: float | None) -> float:
    if preferred is None:
        from fmpy.util import auto_interval

        return float(auto_interval(duration))
    return preferred * 2.0 ** max(0, math.ceil(math.log2(duration / preferred / MAX_DEFAULT_STEPS)))


def _dividing(elapsed: Array, step: float) -> float:
    """A step of at most this size that meets regularly spaced times."""
    gaps = np.diff(elapsed, prepend=0.0)
    if (gaps := gaps[gaps > _SAME_TIME * step]).size:
        gap = float(gaps.min())
        if np.allclose(elapsed / gap, np.round(elapsed / gap), rtol=0, atol=_SAME_TIME):
            return gap / math.ceil(gap / step - _SAME_TIME)
    return step


def _grid(start: float, stop: float, step: float) -> Array:
    count = max(1, math.ceil((stop - start) / step - _SAME_TIME))
    if count > _MAX_STEPS:
        raise StudyError(
            f"from {start:g} to {stop:g} by {step:g} makes {count:,} steps. Check the unit of the "
            "observations' times, or set a larger step_size.",
            at=("model",),
        )
    return np.append(start + step * np.arange(count), stop)


def _around(times: Array, start: float, unit: float) -> Array:
    counts = (times - start) / unit
    sides: Array = np.append(np.floor(counts + _SAME_TIME), np.ceil(counts - _SAME_TIME))
    return start + unit * sides


def _snapped(times: Array, grid: Array, near: float) -> Array:
    nearest = grid[np.minimum(np.searchsorted(grid, times - near), grid.size - 1)]
    return np.where(np.abs(nearest - times) <= near, nearest, times)


def _merged(grid: Array, more: Array, near: float) -> Array:
    more = np.unique(_snapped(more, grid, near))
    return np.union1d(grid, more[np.diff(more, prepend=-np.inf) > near])
