"""Zeigler and Moon's DEVS model of infiltration, which turns rain into the rain that runs off."""

import math
from typing import Any

import numpy as np

from calibrant.errors import StudyError
from calibrant.series import Array
from calibrant.sim.devs import Atomic, simulate
from calibrant.sim.watershed.checks import counting
from calibrant.sim.watershed.solvers.laws import Storm
from calibrant.sim.watershed.solvers.solver import rain_volume

_MOST_KINDS = 500


class GreenAmpt(Atomic):
    """Takes a rate of "rain", and gives each new rate of "excess"; in mm and hours.

    The soil takes all until it ponds. Its rate then falls in `steps`, each of which takes in the
    exact volume in the exact time, and ends at the conductivity. Lighter rain ends the ponding.
    """

    inputs, outputs = ("rain",), ("excess",)

    def __init__(
        self, conductivity_mm_per_h: float, suction_mm: float, deficit: float, steps: int = 1
    ) -> None:
        self.k, self.m = conductivity_mm_per_h, suction_mm * deficit
        self.steps = counting("steps", steps)
        self.rain = self.soaked = self.told = 0.0
        self.capacity: float | None = None  # while it is ponded
        self.marks: list[float] = []  # the depths at which the steps to come end

    @property
    def rate(self) -> float:
        """Of infiltration."""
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
        self.marks = self._ladder() if self.capacity is None else self.marks[1:]
        self.capacity = min(self._mean_rate(self.marks[0]) if self.marks else self.k, self.rain)

    def external(self, elapsed: float, inputs: dict[str, list[Any]]) -> None:
        self.soaked += self.rate * elapsed
        self.rain = float(inputs["rain"][-1])
        if self.capacity is not None and self.rain < self.capacity:
            self.capacity, self.marks = None, []

    def _ladder(self) -> list[float]:
        """Depths in equal ratios, up to where the capacity is K (1 + 0.2 / steps)."""
        last = 5 * self.steps * self.m
        if not 0 < self.soaked < last:
            return []
        ratio = last / self.soaked
        return [self.soaked * ratio ** (step / self.steps) for step in range(1, self.steps + 1)]

    def _mean_rate(self, until: float) -> float:
        more = until - self.soaked
        return self.k * more / (more - self.m * math.log1p(more / (self.m + self.soaked)))


def without_infiltration(storm: Storm, area: Array, steps: int) -> tuple[Storm, float]:
    """The excess as a storm on sealed ground, and the volume that the soil took."""
    traits = np.column_stack([storm.zone, storm.conductivity, storm.suction])
    kinds, kind = np.unique(traits, axis=0, return_inverse=True)
    if len(kinds) > _MOST_KINDS:
        raise StudyError(
            f"the soil has steps, which takes a DEVS model for each of {len(kinds):,} kinds of "
            f"cell; the limit is {_MOST_KINDS}. Give the soil by zone, or leave out steps."
        )
    starts, end, changes = np.append(0.0, storm.ends[:-1]), storm.ends[-1], []
    for zone, conductivity, suction in kinds.tolist():
        rain = [(t, "rain", r) for t, r in zip(starts, storm.rates[:, int(zone)], strict=True)]
        done = simulate(GreenAmpt(conductivity, suction, 1, steps), end, inputs=rain)
        changes.append(np.array([(0.0, 0.0), *done.outputs["excess"]]).T)
    times = np.unique(np.concatenate([when[when < end] for when, _ in changes]))
    rates = np.column_stack([x[np.searchsorted(when, times, "right") - 1] for when, x in changes])
    ends, none = np.append(times[1:], end), np.zeros_like(area)
    excess = storm._replace(ends=ends, rates=rates, zone=kind.ravel(), conductivity=none)
    return excess, max(rain_volume(storm, area) - rain_volume(excess, area), 0.0)
