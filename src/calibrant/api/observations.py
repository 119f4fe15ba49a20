"""Targets from the `observed` of a Python call."""

from collections.abc import Mapping
from typing import Any

from calibrant.errors import StudyError, listing
from calibrant.formats.targets import with_keys_added
from calibrant.models.function.returned import is_structured, named_outputs


def as_targets(
    observed: Any, metric: Any, sigma: Any, likelihood: Any, more: Mapping[str, Any]
) -> dict[str, Any]:
    if observed is None:
        observed = {}
    elif is_structured(observed):
        observed = named_outputs(observed)
    elif not (isinstance(observed, Mapping) or hasattr(observed, "columns")):
        own_name = getattr(observed, "name", None)
        name = next(iter(more), own_name if isinstance(own_name, str) else "value")
        observed = {name: observed}
    targets: dict[str, dict[str, Any]] = {
        str(name): {"observed": observed[name]} for name in observed
    }
    for name, keys in more.items():
        targets[name] = with_keys_added(targets.get(name, {}), keys)
    if isinstance(likelihood, Mapping) and "name" in likelihood.keys() - targets.keys():
        likelihood = dict.fromkeys(targets, likelihood)
    for key, given in (("metric", metric), ("sigma", sigma), ("likelihood", likelihood)):
        by_target = given if isinstance(given, Mapping) else dict.fromkeys(targets, given)
        for name, value in by_target.items():
            if name not in targets:
                raise StudyError(f'{key}: "{name}" is not a target. There are: {listing(targets)}.')
            if value is not None:
                targets[name].setdefault(key, value)
    return targets
