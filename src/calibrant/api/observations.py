"""Targets from the `observed` of a Python call."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from calibrant.errors import StudyError, listing
from calibrant.formats.targets import with_keys_added
from calibrant.models.function.returned import (
    date_columns,
    has_plain_index,
    is_structured,
    named_outputs,
)
from calibrant.series import is_time_name


def with_targets(
    tables: Mapping[str, Any], observed: Any, metric: Any, sigma: Any, likelihood: Any
) -> dict[str, Any]:
    """The tables of a study, with these arguments among its `targets` and `experiments`."""
    more, by_key = tables.get("targets", {}), {"metric": metric, "sigma": sigma}
    named = [*more, *(n for each in by_key.values() if isinstance(each, Mapping) for n in each)]
    targets = {
        name: {"observed": each} for name, each in _by_target(observed, [*more], named).items()
    }
    found = dict(tables)
    if isinstance(experiments := tables.get("experiments"), Mapping):
        found["experiments"] = experiments = dict(experiments)
        is_declared = bool(targets or more)
        for label, keys in experiments.items():
            if isinstance(keys, Mapping) and "observed" in keys:
                own = _by_target(keys["observed"], [*more, *targets], named)
                experiments[label] = {**keys, "observed": own}
                targets |= {} if is_declared else {name: {} for name in own}
    for name, keys in more.items():
        targets[name] = with_keys_added(targets.get(name, {}), keys)
    if isinstance(likelihood, Mapping) and "name" in likelihood.keys() - targets.keys():
        likelihood = dict.fromkeys(targets, likelihood)
    for key, given in (*by_key.items(), ("likelihood", likelihood)):
        by_target = given if isinstance(given, Mapping) else dict.fromkeys(targets, given)
        for name, value in by_target.items():
            if name not in targets:
                raise StudyError(f'{key}: "{name}" is not a target. There are: {listing(targets)}.')
            if value is not None:
                targets[name].setdefault(key, value)
    return found | {"targets": targets}


def _by_target(observed: Any, declared: list[str], named: Collection[str]) -> dict[str, Any]:
    """Bare values belong to the first `declared` target. A `named` column is never a key."""
    if observed is None:
        return {}
    if is_structured(observed):
        return named_outputs(observed)
    if not (isinstance(observed, Mapping) or hasattr(observed, "columns")):
        own_name = getattr(observed, "name", None)
        return {next(iter(declared), own_name if isinstance(own_name, str) else "value"): observed}
    if times := [name for name in _time_columns(observed) if name not in named]:
        if times[1:]:
            raise StudyError(
                f"the columns {listing(times)} could each be the time. Make one the index, with "
                f'set_index("{times[0]}"), and drop those that are not to be fitted.',
                at=("observed",),
            )
        observed = observed.set_index(times[0])
    return {str(name): observed[name] for name in observed}


def _time_columns(table: Any) -> list[Any]:
    if not has_plain_index(table) or len(table.columns) < 2:
        return []
    return date_columns(table) or [
        name for name in table.columns if is_time_name(name) and _is_schedule(table[name])
    ]


def _is_schedule(column: Any) -> bool:
    """Whether times were chosen, not measured: they are in order, repeat, or are evenly spaced."""
    times = column.dropna().to_numpy(dtype=float)
    steps, gaps = np.diff(times), np.diff(np.sort(times))
    return bool(
        (steps >= 0).all() or (steps <= 0).all() or not gaps.all() or np.allclose(gaps, gaps[0])
    )
