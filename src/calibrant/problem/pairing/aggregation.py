"""Temporal aggregation: means, sums and extremes over periods, the same on both sides."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calibrant.errors import ShortOutputError
from calibrant.problem.pairing.keys import (
    format_key,
    group_codes,
    kind,
    median_step,
    periods,
    positions,
)
from calibrant.problem.pairing.matching import joint_codes
from calibrant.problem.pairing.settings import Aggregate, Period
from calibrant.series import DAY_MS, Array, Key, Rows

_REDUCERS: dict[str, np.ufunc] = {
    "mean": np.add,
    "sum": np.add,
    "min": np.minimum,
    "max": np.maximum,
}
_HOUR = DAY_MS / 24
_LENGTHS: dict[Period, float] = {
    "minute": _HOUR / 60,
    "hour": _HOUR,
    "day": DAY_MS,
    "month": 730 * _HOUR,
}
# Heuristic ratios of steps, wide enough that months of 28 to 31 days count as equal.
_FINER_RATIO = 0.85
_COARSER_RATIO = 1.5
_PERIOD_TOLERANCE = 0.1


@dataclass(frozen=True)
class _Groups:
    """Rows grouped by code: `order` lists them group by group, from `starts`."""

    order: Rows
    starts: Rows

    @classmethod
    def of(cls, codes: Rows) -> "_Groups":
        order = np.argsort(codes, kind="stable")
        return cls(order, np.unique(codes[order], return_index=True)[1])

    def reduce(self, values: Array, by: str) -> Array:
        reduced: Array = _REDUCERS[by].reduceat(values[self.order], self.starts)
        return reduced / np.diff(self.starts, append=self.order.size) if by == "mean" else reduced


class Aggregation:
    """The periods of some observed rows. `keys` has the start of each.

    `axis` is the key column along which periods run, from `origin`; `step` is the median spacing
    of the observations on it.
    """

    def __init__(
        self, settings: Aggregate, rows: tuple[Key, ...], axis: int, origin: int, step: float
    ) -> None:
        self._settings, self._rows, self._axis = settings, rows, axis
        self._origin, self._step = origin, step
        floored = self._floor(rows, settings.every)
        self._groups = _Groups.of(group_codes(floored, rows[0].size))
        self.keys = tuple(key[self._groups.order[self._groups.starts]] for key in floored)

    def reduce(self, values: Array, by: str | None = None) -> Array:
        """One value for each period, from one for each row."""
        return self._groups.reduce(values, by or self._settings.by)

    def is_finer(self, simulated: tuple[Key, ...]) -> bool:
        """Whether the model steps more finely than the observations, as days against months."""
        step = median_step(positions(simulated[self._axis]))
        return step < _FINER_RATIO * self._step or not self._step

    def would_double_count(self, simulated: tuple[Key, ...]) -> bool:
        """Whether a sum would take one simulated value for each of several observations."""
        step = median_step(positions(simulated[self._axis]))
        return self._settings.by == "sum" and step > _COARSER_RATIO * self._step

    def resampler(self, simulated: tuple[Key, ...]) -> Callable[[Array], Array]:
        """A function that aggregates all the simulated rows in each observation's period."""
        every, size = self._settings.every, simulated[0].size
        span = self._observation_period()
        sim, obs = joint_codes(
            self._floor(simulated, span), self._floor(self._rows, span), (size, self._rows[0].size)
        )
        start, end = map(positions, periods(self._rows[self._axis], span))
        along = positions(simulated[self._axis])
        tolerance = 1.001 * median_step(along)  # one step, and rounding
        absent = (
            ~np.isin(obs, sim) | (start < along.min() - tolerance) | (end > along.max() + tolerance)
        )
        if absent.any():
            first = format_key(self._floor(self._rows, span), int(np.argmax(absent)))
            raise ShortOutputError(
                f"the simulation does not cover the period from {first}. Simulate a longer one, "
                "or narrow calibrate = [a, b]."
            )
        used = np.flatnonzero(np.isin(sim, obs))
        sim, obs = joint_codes(self._floor(simulated, every), self.keys, (size, self.keys[0].size))
        groups, order = _Groups.of(sim[used]), np.searchsorted(np.sort(obs), obs)
        return lambda values: groups.reduce(values[used], self._settings.by)[order]

    def _observation_period(self) -> Period | float:
        """The period of one observation: its day if they are daily, or else the whole period."""
        several = self._rows[0].size > self.keys[0].size
        for period, length in _LENGTHS.items():
            if (
                several
                and kind(self._rows[self._axis]) == "dates"
                and abs(self._step / length - 1) < _PERIOD_TOLERANCE
            ):
                return period
        return self._settings.every

    def _floor(self, keys: tuple[Key, ...], every: Period | float) -> tuple[Key, ...]:
        """The keys with the axis rounded down to the start of each period."""
        axis, origin = keys[self._axis], self._origin
        start = periods(axis - origin, every)[0] + origin if origin else periods(axis, every)[0]
        return tuple(start if i == self._axis else key for i, key in enumerate(keys))
