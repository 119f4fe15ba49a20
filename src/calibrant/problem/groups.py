"""The parameters of a large study, in groups."""

import re
from collections import Counter

import numpy as np

from calibrant.problem.problem import Problem
from calibrant.series import Rows

MAX_LISTED = 40  # values that are listed one by one; heuristic
# Among over so many groups, a series of over so many, such as one for each month, becomes one.
_MAX_GROUPS, _MAX_SERIES = 15, 6


def groups_of(problem: Problem) -> dict[str, Rows]:
    """The coordinates that are too many to list, by group; none, in a small study.

    An array is a group. Scalars go by their `group`, or else by their names without the digits.
    """
    if problem.dimension <= MAX_LISTED:
        return {}
    groups = {name: np.arange(problem.dimension)[problem.slices[name]] for name in problem.arrays}
    if problem.scalar_indices.size <= MAX_LISTED - len(groups):
        return groups
    given = {name: problem.parameters[name].group for name in problem.slices if name not in groups}
    labels = set(given.values()) - {None}
    series = Counter(_stem(label) for label in labels if label)
    members: dict[str, list[str]] = {}
    for name, group in given.items():
        label = group or _stem(name)
        if len(labels) > _MAX_GROUPS and series[_stem(label)] > _MAX_SERIES:
            label = _stem(label)
        members.setdefault(f"{label}*" if label in groups else label, []).append(name)
    for names in members.values():  # a series keeps each of its groups together
        names.sort(key=lambda name: given[name] or "")
    return groups | {
        label if names[1:] else names[0]: np.array([problem.slices[n].start for n in names])
        for label, names in members.items()
    }


def _stem(name: str) -> str:
    return re.sub(r"\d+", "*", name)
