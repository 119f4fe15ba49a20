"""Infer the types of keys: integers that are identifiers, and text that is a clock time."""

import re
from dataclasses import replace

import numpy as np

from calibrant.errors import StudyError
from calibrant.problem.pairing.keys import axis_of, kind
from calibrant.problem.pairing.settings import Comparison
from calibrant.series import Key, Series

# Not "station" or "reach": along a river those can be distances.
_PLACES = "node|junction|pipe|link|well|site|gauge|gage|sensor|patient|subject"
_IDENTIFIER_NAME = re.compile(
    rf"(?:{_PLACES})s?(?:[ _-]?(?:id|no\.?|number|name))?|(?:.*[ _-])?id", re.I
)
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_UNITS_PER_HOUR = {r"h|hrs?|hours?": 1, r"min|minutes?": 60, r"s|secs?|seconds?": 3600}


def infer_keys(observed: Series, settings: Comparison) -> Series:
    """The observations with identifiers as text and clock times as hours, so time is the axis."""
    keys = list(observed.keys)
    identifiers = [
        i for i, key in enumerate(keys) if _holds_identifiers(key, observed.key_names[i], settings)
    ]
    others = tuple(key for i, key in enumerate(keys) if i not in identifiers)
    if axis_of(others) is None:
        times = [(i, hours) for i, key in enumerate(keys) if (hours := _hours(key)) is not None]
        if not times:
            return observed
        keys[times[-1][0]] = times[-1][1]
    elif axis_of(observed.keys) not in identifiers:
        return observed
    for i in identifiers:
        keys[i] = np.array([f"{value:.0f}" for value in keys[i].tolist()])
    return replace(observed, keys=tuple(keys))


def in_observed_unit(
    simulated: Key, simulated_name: str, given: Key, inferred: Key, observed_name: str
) -> Key:
    """A simulated key in the unit of the observed one, where either is written as 6:30.

    `given` is the observed key as it was read, and `inferred` as `infer_keys` gave it.
    """
    if kind(inferred) != "numbers":
        return simulated
    hours = _hours(simulated)
    if kind(given) == "text":
        if hours is not None:
            return hours
        return (
            simulated / _units_per_hour(simulated_name, "simulated")
            if kind(simulated) == "numbers"
            else simulated
        )
    return simulated if hours is None else hours * _units_per_hour(observed_name, "observed")


def _holds_identifiers(key: Key, name: str, settings: Comparison) -> bool:
    if kind(key) != "numbers" or not _IDENTIFIER_NAME.fullmatch(name.strip()) or (key % 1).any():
        return False
    ranges = [*settings.calibrate, *settings.validation]
    numeric = tuple(ends for ends in ranges if not any(isinstance(end, str) for end in ends))
    # A range that ends at one of them is there to pick some, such as wells to hold back.
    return not (numeric and np.isin(numeric, key).any())


def _hours(key: Key) -> Key | None:
    """A key of nothing but times such as 6:30 or 120:00:00, in hours."""
    if kind(key) != "text" or not key.size or not _CLOCK.fullmatch(key[0]):
        return None
    hours = {}
    for text in set(key.tolist()):
        if not (time := _CLOCK.fullmatch(text)):
            return None
        hours[text] = (int(time[1]) * 3600 + int(time[2]) * 60 + float(time[3] or 0)) / 3600
    return np.array([hours[text] for text in key.tolist()])


def _units_per_hour(name: str, side: str) -> int:
    for word in re.findall(r"[a-z]+", name.lower()):
        for unit, count in _UNITS_PER_HOUR.items():
            if re.fullmatch(unit, word):
                return count
    raise StudyError(
        f'the {side} key "{name}" holds numbers, and the other side times such as 6:30. Name the '
        "column for its unit, hours, minutes or seconds, or write the times alike."
    )
