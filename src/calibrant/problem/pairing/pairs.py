"""Align one output with its observations, as simulated-observed pairs."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np

from calibrant.errors import OutputError, ShortOutputError, StudyError
from calibrant.problem.pairing.aggregation import Aggregation
from calibrant.problem.pairing.key_inference import in_observed_unit, infer_keys
from calibrant.problem.pairing.keys import axis_of, format_key, kind, median_step, positions, within
from calibrant.problem.pairing.matching import Interpolation, comparable, match_keys
from calibrant.problem.pairing.settings import Comparison, Observed
from calibrant.series import AT_LEAST, AT_MOST, COUNTED, Array, Censoring, Key, Rows, Series


class Pairing:
    """The observations of one target in its calibration or validation range, ready to compare.

    `observed`, `sigma` and `keys` have one entry a pair, after aggregation and transform. So has
    `censoring`, which is None unless some observations are limits.
    """

    def __init__(
        self,
        observed: Observed,
        settings: Comparison,
        part: Literal["calibrate", "validate"],
        *,
        factor: float,
        missing: tuple[float, ...],
    ) -> None:
        self._source, self._settings = observed, settings
        self._factor, self._missing = factor, missing
        series = self._inferred = infer_keys(observed.series, self._settings)
        self._all_keys = series.keys or (np.arange(1.0, series.values.size + 1),)
        self._axis = axis_of(self._all_keys)
        rows = self._select(part)
        if observed.any_order and series.keys:
            rows = rows[np.lexsort([key[rows] for key in reversed(series.keys)])]
        self._rows = rows
        self._row_keys = self.keys = tuple(key[rows] for key in self._all_keys)
        self.key_names = series.key_names if series.keys else ("row",)
        values = series.values[rows]
        self.sigma: Array = np.broadcast_to(observed.sigma, series.values.shape)[rows]
        self.has_sigma = observed.has_sigma or bool((self.sigma != 1).any())
        self.censoring = _censoring(series, settings.limit, rows)
        self._aggregation: Aggregation | None = None
        if self._settings.aggregate:
            step = median_step(positions(self._axis_key(self._all_keys, "aggregate")))
            origin = 0 if series.keys else 1  # rows count from 1
            self._aggregation = Aggregation(
                self._settings.aggregate, self._row_keys, self._axis or 0, origin, step
            )
            self.keys, values = self._aggregation.keys, self._aggregation.reduce(values)
            self.sigma = self._aggregation.reduce(self.sigma, "mean")
            if self.censoring is not None:
                sides = self.censoring.astype(float)
                low, high = (self._aggregation.reduce(sides, by) for by in ("min", "max"))
                self.censoring = np.where(low * high > 0, low, 0).astype(np.int8)
        self.observed = self._transformed(values)
        self._check_observed(values)
        self.gaps = int(np.isnan(series.values).sum())
        self.by_key, self.interpolated = False, 0  # of the last output
        self._aligner: tuple[Series, Callable[[Array], Array]] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_aligner": None}

    @property
    def axis_name(self) -> str | None:
        """The name of the key column to which ranges and interpolation apply."""
        return None if self._axis is None else self.key_names[self._axis]

    @cached_property
    def sequence(self) -> tuple[Rows, Array]:
        """The pairs' order along the axis, and each one's lag after the last, in median steps.

        The lag is infinite for the first of a series, such as that of one well.
        """
        size = self.observed.size
        along = np.arange(float(size)) if self._axis is None else positions(self.keys[self._axis])
        others = [key for i, key in enumerate(self.keys) if self._axis not in (None, i)]
        order = np.lexsort([along, *others])
        steps = np.diff(along[order], prepend=-np.inf)
        for key in others:
            steps[1:][key[order][1:] != key[order][:-1]] = np.inf
        steps[steps == 0] = np.inf  # repeated measurements
        known = steps[np.isfinite(steps)]
        return order, steps / (np.median(known) if known.size else 1.0)

    def simulated(self, output: Series) -> Array:
        """The simulated value of each pair. One that is not finite raises `OutputError`."""
        if self._aligner is None or not _same_keys(self._aligner[0], output):
            self._aligner = output, self._make_aligner(output)
        values = output.values
        if self._missing:
            values = np.where(np.isin(values, self._missing), np.nan, values)
        if self._factor != 1:
            values = values * self._factor
        untransformed = self._aligner[1](values)
        paired = self._transformed(untransformed)
        if np.count_nonzero(np.isfinite(paired)) < paired.size:
            bad = int(np.argmin(np.isfinite(paired)))
            value, place = untransformed[bad], format_key(self.keys, bad)
            what = "NaN or missing" if np.isnan(value) else "infinite"
            if np.isfinite(value):
                what = f"{value:g}, which has no {self._settings.transform}"
            raise OutputError(f"the simulated value at {self.key_names[-1]} {place} is {what}")
        return paired

    def clipped(self, simulated: Array, observed: Array | None = None) -> Array:
        """The values that a metric gets: one on the good side of a limit equals that limit."""
        if self.censoring is None:
            return simulated
        observed = self.observed if observed is None else observed
        return np.where(self.censoring * (simulated - observed) > 0, observed, simulated)

    @cached_property
    def by_censoring(self) -> tuple["Pairing", "Pairing"]:
        """The exact observations and the limits, each on their own, for a likelihood."""
        assert self.censoring is not None
        parts = copy.copy(self), copy.copy(self)
        for part, rows in zip(parts, (self.censoring == 0, self.censoring != 0), strict=True):
            part.observed, part.sigma = self.observed[rows], self.sigma[rows]
            part.keys = tuple(key[rows] for key in self.keys)
            part.censoring = self.censoring[rows] if part is parts[1] else None
        return parts

    def _select(self, part: str) -> Rows:
        settings, present = self._settings, ~np.isnan(self._source.series.values)
        if not present.any():
            raise StudyError("every observation is missing. Check the column, and `missing`.")
        if not (settings.calibrate or settings.validation):
            return np.flatnonzero(present)
        axis = self._axis_key(self._all_keys, part)
        held_out = within(axis, settings.validation)
        fitted = within(axis, settings.calibrate) if settings.calibrate else ~held_out
        if (fitted & held_out & present).any():
            row = int(np.argmax(fitted & held_out & present))
            raise StudyError(
                f"calibrate and validate both hold {format_key((axis,), row)}, so the validation "
                "would not be independent. Make the ranges separate."
            )
        rows = np.flatnonzero(present & (fitted if part == "calibrate" else held_out))
        if not rows.size:
            known = np.sort(axis[present])
            raise StudyError(
                f"no observation lies in the {part} range. They run from "
                f"{format_key((known,), 0)} to {format_key((known,), -1)}; change the range."
            )
        return rows

    def _axis_key(self, keys: tuple[Key, ...], setting: str) -> Key:
        if self._axis is None:
            raise StudyError(f"{setting} needs a key of numbers or dates, and this key is text.")
        return keys[self._axis]

    def _transformed(self, values: Array) -> Array:
        if self._settings.transform is None:
            return values
        with np.errstate(all="ignore"):
            transformed: Array = getattr(np, self._settings.transform)(values)
        return transformed

    def _check_observed(self, untransformed: Array) -> None:
        for row in np.flatnonzero(~np.isfinite(self.observed))[:1]:
            problem = f"the observation at {format_key(self.keys, row)} is {untransformed[row]:g}"
            if np.isfinite(untransformed[row]):
                raise StudyError(
                    f"{problem}, which has no {self._settings.transform}. "
                    'Declare it missing, or use transform = "log1p" or "sqrt".'
                )
            raise StudyError(f"{problem}. Declare it missing, or correct it.")
        for row in np.flatnonzero(~(np.isfinite(self.sigma) & (self.sigma > 0)))[:1]:
            raise StudyError(
                f"sigma at {format_key(self.keys, row)} is {self.sigma[row]:g}. It must be above 0."
            )

    def _make_aligner(self, output: Series) -> Callable[[Array], Array]:
        if not output.values.size:
            raise OutputError("the output holds no values")
        keys = self._keys_of(output)
        self.by_key = bool(keys)
        if self.by_key:
            keys = comparable(keys, self._row_keys)
            if self._aggregation and self._aggregation.is_finer(keys):
                return self._aggregation.resampler(keys)
            match = match_keys(keys, self._row_keys, self._settings.interpolate)
        else:
            _check_shapes(output.shape, self._source.series.shape)
            rows = self._by_position(output.values.size)
            match = Interpolation(rows, rows)
        self.interpolated = 0 if match.fraction is None else int(np.count_nonzero(match.fraction))
        groups = self._aggregation
        if keys and groups and groups.would_double_count(keys):
            raise StudyError(
                "the model steps more coarsely than the observations, so its values would be "
                "summed several times. Sum the observations to its steps beforehand."
            )
        return match.take if groups is None else lambda values: groups.reduce(match.take(values))

    def _keys_of(self, output: Series) -> tuple[Key, ...]:
        """The output's key columns in the order of the observed ones; none to pair by position."""
        obs = self._source.series
        if not obs.keys:
            return ()
        if output.key_names == COUNTED and [kind(key) for key in obs.keys] == ["numbers"]:
            rows = np.arange(float(output.values.size))
            return (rows,) if np.isin(obs.keys[0], rows).all() else ()
        sim, names = ([name.casefold() for name in each.key_names] for each in (output, obs))
        if len(output.keys) != len(obs.keys):
            return output.keys
        return tuple(
            in_observed_unit(output.keys[i], output.key_names[i], given, inferred, name)
            for i, given, inferred, name in zip(
                _column_order(sim, names), obs.keys, self._inferred.keys, obs.key_names, strict=True
            )
        )

    def _by_position(self, size: int) -> Rows:
        series = self._source.series
        if size != series.values.size:
            error = ShortOutputError if size < series.values.size else StudyError
            raise error(
                f"the model gave {size} values for {series.values.size} observations. Without a "
                "key on both sides they pair by position: make them equally many, or add the keys."
            )
        if len(series.keys) != 1 or axis_of(series.keys) is None:
            return self._rows
        [key] = series.keys
        steps, from_file = np.diff(positions(key)), self._source.any_order
        if kind(key) == "dates" and from_file:  # a simulation runs forward, however it is sorted
            return np.argsort(np.argsort(key, kind="stable"))[self._rows]
        if (steps < 0).any() and (kind(key) == "dates" or (from_file and (steps > 0).any())):
            raise StudyError(
                f"the observations are not in order of {self.key_names[0]}, and the output has no "
                "key to pair them by. Give the output a key (from a function, return a pandas "
                "Series), sort the observations, or drop their key to pair them as they stand."
            )
        return self._rows


def _censoring(series: Series, limit: str | None, rows: Rows) -> Censoring | None:
    """Which of the rows are limits. A row's own mark outranks the target's `limit`."""
    sides = np.zeros(rows.size, np.int8) if series.censoring is None else series.censoring[rows]
    if limit:
        sides[sides == 0] = AT_MOST if limit == "upper" else AT_LEAST
    return sides if sides.any() else None


def _column_order(sim: list[str], obs: list[str]) -> list[int]:
    """The simulated key column for each observed one: by name if all agree, or else in order."""
    if sorted(sim) == sorted(set(obs)):
        return [sim.index(name) for name in obs]
    return list(range(len(sim)))


def _check_shapes(simulated: tuple[int, ...], observed: tuple[int, ...]) -> None:
    sim, obs = ([length for length in shape if length != 1] for shape in (simulated, observed))
    if sim != obs and sorted(sim) == sorted(obs):
        raise StudyError(
            f"the model gave an array of shape {simulated}, and the observations have the shape "
            f"{observed}, so they would pair wrongly. Transpose one of them."
        )


def _same_keys(a: Series, b: Series) -> bool:
    return (
        a.values.size == b.values.size
        and a.shape == b.shape
        and len(a.keys) == len(b.keys)
        and (
            not a.keys
            or all(x is y or np.array_equal(x, y) for x, y in zip(a.keys, b.keys, strict=True))
        )
    )
