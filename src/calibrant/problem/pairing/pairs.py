"""Turn one output and its observations into pairs of numbers to compare."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np

from calibrant.errors import OutputError, ShortOutputError, StudyError
from calibrant.problem.pairing.aggregation import Aggregation
from calibrant.problem.pairing.key_inference import as_meant, timed_alike
from calibrant.problem.pairing.keys import axis_of, format_key, kind, positions, usual_step, within
from calibrant.problem.pairing.matching import Match, comparable, match_keys
from calibrant.problem.pairing.settings import Comparison, Observed
from calibrant.series import COUNTED, Array, Key, Rows, Series


class Pairing:
    """The observations of one target in its calibration or validation range, ready to compare.

    `observed`, `sigma` and `keys` have one entry a pair, after aggregation and transform.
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
        series = self._meant = as_meant(observed.series, self._settings)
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
        self._aggregation: Aggregation | None = None
        if self._settings.aggregate:
            step = usual_step(positions(self._along(self._all_keys, "aggregate")))
            origin = 0 if series.keys else 1  # rows count from 1
            self._aggregation = Aggregation(
                self._settings.aggregate, self._row_keys, self._axis or 0, origin, step
            )
            self.keys, values = self._aggregation.keys, self._aggregation.reduce(values)
            self.sigma = self._aggregation.reduce(self.sigma, "mean")
        self.observed = self._transformed(values)
        self._check_observed(values)
        self.gaps = int(np.isnan(series.values).sum())
        self.by_key, self.interpolated = False, 0  # of the last output
        self._plan: tuple[Series, Callable[[Array], Array]] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_plan": None}

    @property
    def axis_name(self) -> str | None:
        """The name of the key column in which ranges lie, and outputs are interpolated."""
        return None if self._axis is None else self.key_names[self._axis]

    @cached_property
    def sequence(self) -> tuple[Rows, Array]:
        """The pairs in order along the key, and how many usual steps each is after the last.

        That is infinite for the first of a series, such as that of one well.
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
        """The model's side of each pair. It is finite, or the run has failed."""
        if self._plan is None or not _same_keys(self._plan[0], output):
            self._plan = output, self._make_plan(output)
        values = output.values
        if self._missing:
            values = np.where(np.isin(values, self._missing), np.nan, values)
        if self._factor != 1:
            values = values * self._factor
        plain = self._plan[1](values)
        paired = self._transformed(plain)
        if np.count_nonzero(np.isfinite(paired)) < paired.size:
            bad = int(np.argmin(np.isfinite(paired)))
            value, place = plain[bad], format_key(self.keys, bad)
            what = "NaN or missing" if np.isnan(value) else "infinite"
            if np.isfinite(value):
                what = f"{value:g}, which has no {self._settings.transform}"
            raise OutputError(f"the simulated value at {self.key_names[-1]} {place} is {what}")
        return paired

    def _select(self, part: str) -> Rows:
        settings, present = self._settings, ~np.isnan(self._source.series.values)
        if not present.any():
            raise StudyError("every observation is a gap. Check the column and its missing values.")
        if not (settings.calibrate or settings.validation):
            return np.flatnonzero(present)
        axis = self._along(self._all_keys, part)
        held_back = within(axis, settings.validation)
        fitted = within(axis, settings.calibrate) if settings.calibrate else ~held_back
        if (fitted & held_back & present).any():
            row = int(np.argmax(fitted & held_back & present))
            raise StudyError(
                f"calibrate and validate both hold {format_key((axis,), row)}, so the validation "
                "would not be independent. Make the ranges separate."
            )
        rows = np.flatnonzero(present & (fitted if part == "calibrate" else held_back))
        if not rows.size:
            known = np.sort(axis[present])
            raise StudyError(
                f"no observation lies in the {part} range. They run from "
                f"{format_key((known,), 0)} to {format_key((known,), -1)}; change the range."
            )
        return rows

    def _along(self, keys: tuple[Key, ...], setting: str) -> Key:
        if self._axis is None:
            raise StudyError(f"{setting} needs a key of numbers or dates, and this key is text.")
        return keys[self._axis]

    def _transformed(self, values: Array) -> Array:
        if self._settings.transform is None:
            return values
        with np.errstate(all="ignore"):
            transformed: Array = getattr(np, self._settings.transform)(values)
        return transformed

    def _check_observed(self, plain: Array) -> None:
        for row in np.flatnonzero(~np.isfinite(self.observed))[:1]:
            problem = f"the observation at {format_key(self.keys, row)} is {plain[row]:g}"
            if np.isfinite(plain[row]):
                raise StudyError(
                    f"{problem}, which has no {self._settings.transform}. "
                    'Declare it missing, or use transform = "log1p" or "sqrt".'
                )
            raise StudyError(f"{problem}. Declare it missing, or correct it.")
        for row in np.flatnonzero(~(np.isfinite(self.sigma) & (self.sigma > 0)))[:1]:
            raise StudyError(
                f"sigma at {format_key(self.keys, row)} is {self.sigma[row]:g}. It must be above 0."
            )

    def _make_plan(self, output: Series) -> Callable[[Array], Array]:
        if not output.values.size:
            raise OutputError("the output holds no values")
        keys = self._keys_of(output)
        self.by_key = bool(keys)
        if self.by_key:
            keys = comparable(keys, self._row_keys)
            if self._aggregation and self._aggregation.is_finer(keys):
                return self._aggregation.of_all_rows(keys)
            match = match_keys(keys, self._row_keys, self._settings.interpolate)
        else:
            _check_shapes(output.shape, self._source.series.shape)
            rows = self._by_position(output.values.size)
            match = Match(rows, rows)
        self.interpolated = 0 if match.share is None else int(np.count_nonzero(match.share))
        groups = self._aggregation
        if keys and groups and groups.would_count_again(keys):
            raise StudyError(
                "the model steps more coarsely than the observations, so its values would be "
                "summed several times. Sum the observations to its steps beforehand."
            )
        return match.take if groups is None else lambda values: groups.reduce(match.take(values))

    def _keys_of(self, output: Series) -> tuple[Key, ...]:
        """The output's key columns in the order of the observed ones; none to pair by position."""
        theirs = self._source.series
        if not theirs.keys:
            return ()
        if output.key_names == COUNTED and [kind(key) for key in theirs.keys] == ["numbers"]:
            rows = np.arange(float(output.values.size))
            return (rows,) if np.isin(theirs.keys[0], rows).all() else ()
        ours, names = ([name.casefold() for name in each.key_names] for each in (output, theirs))
        if len(output.keys) != len(theirs.keys):
            return output.keys
        return tuple(
            timed_alike(output.keys[i], output.key_names[i], given, meant, name)
            for i, given, meant, name in zip(
                _order(ours, names), theirs.keys, self._meant.keys, theirs.key_names, strict=True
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


def _order(ours: list[str], theirs: list[str]) -> list[int]:
    """Which of our key columns answers each of theirs: by name if all agree, or else in turn."""
    if sorted(ours) == sorted(set(theirs)):
        return [ours.index(name) for name in theirs]
    return list(range(len(ours)))


def _check_shapes(simulated: tuple[int, ...], observed: tuple[int, ...]) -> None:
    ours, theirs = ([length for length in shape if length != 1] for shape in (simulated, observed))
    if ours != theirs and sorted(ours) == sorted(theirs):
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
