"""Means, sums and extremes over periods, taken alike on both sides."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calibrant.errors import ShortOutputError
from calibrant.problem.pairing.keys import (
    format_key,
    group_codes,
    kind,
    periods,
    positions,
    usual_step,
)
from calibrant.problem.pairing.matching import shared_labels
from calibrant.problem.pairing.settings import Aggregate, Period
from calibrant.series import Array, Key, Rows

_REDUCERS: dict[str, np.ufunc] = {
    "mean": np.add,
    "sum": np.add,
    "min": np.minimum,
    "max": np.maximum,
}
_HOUR = 3.6e6
_LENGTHS: dict[Period, float] = {
    "minute": _HOUR / 60,
    "hour": _HOUR,
    "day": 24 * _HOUR,
    "month": 730 * _HOUR,
}


@dataclass(frozen=True)
class _Groups:
    """Rows gathered by label: `order` lists them group by group, from `starts`."""

    order: Rows
    starts: Rows

    @classmethod
    def of(cls, label: Rows) -> "_Groups":
        order = np.argsort(label, kind="stable")
        return cls(order, np.unique(label[order], return_index=True)[1])

    def reduce(self, values: Array, by: str) -> Array:
        reduced: Array = _REDUCERS[by].reduceat(values[self.order], self.starts)
        return reduced / np.diff(self.starts, append=self.order.size) if by == "mean" else reduced


class Aggregation:
    """The periods of some observed rows. `keys` has the start of each.

    `axis` is the key column along which periods run, from `origin`; `step` is the usual distance
    between observations on it.
    """

    def __init__(
        self, settings: Aggregate, rows: tuple[Key, ...], axis: int, origin: int, step: float
    ) -> None:
        self._settings, self._rows, self._axis = settings, rows, axis
        self._origin, self._step = origin, step
        stamped = self._stamp(rows, settings.every)
        self._groups = _Groups.of(group_codes(stamped, rows[0].size))
        self.keys = tuple(key[self._groups.order[self._groups.starts]] for key in stamped)

    def reduce(self, values: Array, by: str | None = None) -> Array:
        """One value for each period, from one for each row."""
        return self._groups.reduce(values, by or self._settings.by)

    def is_finer(self, simulated: tuple[Key, ...]) -> bool:
        """Whether the model steps more finely than the observations, as days against months."""
        return usual_step(positions(simulated[self._axis])) < 0.85 * self._step or not self._step

    def would_count_again(self, simulated: tuple[Key, ...]) -> bool:
        """Whether a sum would take one simulated value for each of several observations."""
        step = usual_step(positions(simulated[self._axis]))
        return self._settings.by == "sum" and step > 1.5 * self._step

    def of_all_rows(self, simulated: tuple[Key, ...]) -> Callable[[Array], Array]:
        """Reduce every simulated row that an observation covers, not only those at its key."""
        every, size = self._settings.every, simulated[0].size
        span = self._span()
        ours, theirs = shared_labels(
            self._stamp(simulated, span), self._stamp(self._rows, span), (size, self._rows[0].size)
        )
        start, end = map(positions, periods(self._rows[self._axis], span))
        along = positions(simulated[self._axis])
        slack = 1.001 * usual_step(along)
        absent = (
            ~np.isin(theirs, ours) | (start < along.min() - slack) | (end > along.max() + slack)
        )
        if absent.any():
            first = format_key(self._stamp(self._rows, span), int(np.argmax(absent)))
            raise ShortOutputError(
                f"the simulation does not cover the period from {first}. Simulate a longer one, "
                "or narrow calibrate = [a, b]."
            )
        used = np.flatnonzero(np.isin(ours, theirs))
        ours, theirs = shared_labels(
            self._stamp(simulated, every), self.keys, (size, self.keys[0].size)
        )
        groups, order = _Groups.of(ours[used]), np.searchsorted(np.sort(theirs), theirs)
        return lambda values: groups.reduce(values[used], self._settings.by)[order]

    def _span(self) -> Period | float:
        """What one observation stands for: its day if they are daily, or else its whole period."""
        several = self._rows[0].size > self.keys[0].size
        for period, length in _LENGTHS.items():
            if (
                several
                and kind(self._rows[self._axis]) == "dates"
                and abs(self._step / length - 1) < 0.1
            ):
                return period
        return self._settings.every

    def _stamp(self, keys: tuple[Key, ...], every: Period | float) -> tuple[Key, ...]:
        """The keys with each row moved to the start of its period."""
        axis, origin = keys[self._axis], self._origin
        start = periods(axis - origin, every)[0] + origin if origin else periods(axis, every)[0]
        return tuple(start if i == self._axis else key for i, key in enumerate(keys))
