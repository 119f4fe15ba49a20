"""Read an ensemble from a store, where its members are the numbers of their runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from calibrant.engine.store.reader import StoreReader
from calibrant.problem.ensemble import ENSEMBLE_STATE, MEMBERS, EnsembleHistory, Members
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem
from calibrant.problem.run import Outputs

_MAX_VALUES = 20_000_000  # of all iterations; with more, only the first and the last are read


def read_ensemble(
    store: StoreReader, searches: Sequence[int], problem: Problem, findings: Findings
) -> EnsembleHistory | None:
    """The ensemble that a method published, if the `searches` hold all of its runs."""
    if not (table := findings.tables.get(MEMBERS)):
        return None
    iteration, runs = np.array(table["iteration"]), np.array(table["run"])
    read = np.unique(iteration)
    if runs.size * problem.dimension > _MAX_VALUES:
        read = np.unique(read[[0, -1]])
    rows = np.flatnonzero(np.isin(iteration, read))
    places: dict[int, list[int]] = {}
    for place, number in enumerate(runs[rows].tolist()):
        places.setdefault(number, []).append(place)
    points = np.empty((rows.size, problem.dimension))
    outputs: list[Outputs] = [{}] * rows.size
    for search in reversed(searches):  # its own comes last, and nearly always has them all
        for row in store.runs([search], outputs=True) if places else ():
            for place in places.pop(row.number, ()):
                points[place], outputs[place] = problem.point(row.values), store.outputs(row) or {}
    if places:
        return None
    points.flags.writeable = False
    names, phi, found = np.array(table["member"]), np.array(table["phi"]), []
    for each in read.tolist():
        part = slice(*np.searchsorted(iteration[rows], [each, each + 1]))
        own = rows[part]
        found.append(
            Members(
                each, names[own].tolist(), runs[own].tolist(), phi[own], points[part], outputs[part]
            )
        )
    state: dict[str, Any] = {
        key: cells[0] for key, cells in findings.tables[ENSEMBLE_STATE].items()
    }
    return EnsembleHistory(found, state)
