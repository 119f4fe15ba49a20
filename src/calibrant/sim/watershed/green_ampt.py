"""Zeigler and Moon's DEVS model of Green-Ampt infiltration, which gives the rainfall excess."""

import math
from typing import Any

import numpy as np

from calibrant.errors import StudyError
from calibrant.series import Array
from calibrant.sim.devs import Atomic, simulate
from calibrant.sim.watershed.checks import positive_integer
from calibrant.sim.watershed.solvers.laws import Forcing
from calibrant.sim.watershed.solvers.solver import rain_volume

_MAX_CELL_CLASSES = 500  # heuristic: each takes a simulation in plain Python


class GreenAmpt(Atomic):
    """An atomic model that takes a rate of "rain", and gives each new rate of "excess".

    All infiltrates until ponding. The rate then falls to the conductivity in steps, each with the
    exact volume and duration. Lighter rain ends the ponding. Units are mm and hours.

    Args:
        conductivity_mm_per_h, suction_mm, deficit, steps: As for `Soil`; one number each.
    """

    inputs, outputs = ("rain",), ("excess",)

    def __init__(
        self, conductivity_mm_per_h: float, suction_mm: float, deficit: float, steps: int = 1
    ) -> None:
        self.k, self.m = conductivity_mm_per_h, suction_mm * deficit
        self.steps = positive_integer("steps", steps)
        self.rain = self.soaked = self.told = 0.0
        self.capacity: float | None = None  # while it is ponded
        self.marks: list[float] = []  # the depths at which the steps to come end

    @property
    def rate(self) -> float:
        """The infiltration rate."""
        return self.rain if self.capacity is None else self.capacity

    def time_advance(self) -> float:
        if self.told != self.rain - self.rate:
            return 0.0
        if self.capacity is None and self.rain > self.k:
            return max(self.k * self.m / (self.rain - self.k) - self.soaked, 0) / self.rain
        return max(self.marks[0] - self.soaked, 0) / self.rate if self.marks else math.inf

    def output(self) -> dict[str, list[float]]:
        return {"excess": [self.rain - self.rate]} if self.told != self.rain - self.rate else {}

    def internal(self) -> None:
        if self.told != self.rain - self.rate:
            self.told = self.rain - self.rate
            return
        self.soaked += self.rate * self.time_advance()
        self.marks = self._step_depths() if self.capacity is None else self.marks[1:]
        self.capacity = min(self._mean_rate(self.marks[0]) if self.marks else self.k, self.rain)

    def external(self, elapsed: float, inputs: dict[str, list[Any]]) -> None:
        self.soaked += self.rate * elapsed
        self.rain = float(inputs["rain"][-1])
        if self.capacity is not None and self.rain < self.capacity:
            self.capacity, self.marks = None, []

    def _step_depths(self) -> list[float]:
        """Depths in equal ratios, up to where the capacity is K (1 + 0.2 / steps)."""
        last = 5 * self.steps * self.m
        if not 0 < self.soaked < last:
            return []
        ratio = last / self.soaked
        return [self.soaked * ratio ** (step / self.steps) for step in range(1, self.steps + 1)]

    def _mean_rate(self, until: float) -> float:
        more = until - self.soaked
        return self.k * more / (more - self.m * math.log1p(more / (self.m + self.soaked)))


def rainfall_excess(forcing: Forcing, area: Array, steps: int) -> tuple[Forcing, float]:
    """The rainfall excess as rain on impervious ground, and the infiltrated volume."""
    properties = np.column_stack([forcing.zone, forcing.conductivity, forcing.suction])
    kinds, kind = np.unique(properties, axis=0, return_inverse=True)
    if len(kinds) > _MAX_CELL_CLASSES:
        raise StudyError(
            f"the soil has steps, which takes a DEVS model for each of {len(kinds):,} kinds of "
            f"cell; the limit is {_MAX_CELL_CLASSES}. Give the soil by zone, or leave out steps."
        )
    starts, end, changes = np.append(0.0, forcing.ends[:-1]), forcing.ends[-1], []
    for zone, conductivity, suction in kinds.tolist():
        rain = [(t, "rain", r) for t, r in zip(starts, forcing.rates[:, int(zone)], strict=True)]
        done = simulate(GreenAmpt(conductivity, suction, 1, steps), end, inputs=rain)
        changes.append(np.array([(0.0, 0.0), *done.outputs["excess"]]).T)
    times = np.unique(np.concatenate([when[when < end] for when, _ in changes]))
    rates = np.column_stack([x[np.searchsorted(when, times, "right") - 1] for when, x in changes])
    ends, none = np.append(times[1:], end), np.zeros_like(area)
    excess = forcing._replace(ends=ends, rates=rates, zone=kind.ravel(), conductivity=none)
    return excess, max(rain_volume(forcing, area) - rain_volume(excess, area), 0.0)
