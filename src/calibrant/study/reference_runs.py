"""Choose the stored runs that would best show a change of the model, if done again."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibrant.engine.dispatcher import MAX_BATCH
from calibrant.engine.reruns import task_of
from calibrant.engine.store.reader import StoreReader
from calibrant.engine.store.revision import batch_of, spread_runs
from calibrant.engine.store.rows import IMPORTED, RunRow
from calibrant.models.model import Task
from calibrant.problem.run import Outputs
from calibrant.series import Series
from calibrant.study.study import Study

# Heuristics.
_CANDIDATES = 12
_NEGLIGIBLE = 1e-6  # of the candidates' median magnitude


class Reference(NamedTuple):
    """A stored run's `outputs`, and the `tasks` that repeat it: its batch, if it was in one."""

    number: int
    outputs: Outputs
    tasks: Sequence[Task]
    seconds: float


def references(
    store: StoreReader, stored: int, study: Study, count: int, last: int | None = None
) -> list[Reference]:
    """Up to so many runs of a `stored` study, the most informative first.

    That is the best run, on which the answer rests, unless another would show more of a change.
    None is a row after `last`, or an imported run that has not been done here.
    """
    searches = store.searches(stored)
    own = [search.id for search in searches if search.stage != IMPORTED]
    if not searches:
        return []
    best = store.best([search.id for search in searches if search.scope == searches[-1].scope])
    spread = spread_runs(store, own, _CANDIDATES)
    # From the middle outward, as a design begins and ends in a corner.
    order = sorted(range(len(spread)), key=lambda i: abs(2 * i + 1 - len(spread)))
    rows = {row.id: row for row in (best, *(spread[i] for i in order)) if row}.values()
    candidates = [
        (row, outputs)
        for row in rows
        if (row.search in own or row.seconds) and (last is None or row.id <= last)
        if (outputs := store.outputs(row))
    ]
    found: list[Reference] = []
    for row, outputs in _by_information(candidates):
        batch = batch_of(store, row, MAX_BATCH) if study.model.vectorized else [row]
        tasks = [task_of(each, study.problem) for each in batch]
        if all(tasks[0].number != other.tasks[0].number for other in found):
            found.append(Reference(row.number, outputs, tasks, row.seconds * len(batch)))
        if len(found) == count:
            break
    return found


def _by_information(candidates: list[tuple[RunRow, Outputs]]) -> list[tuple[RunRow, Outputs]]:
    """Put last the runs that could hide a change, and otherwise keep the order."""
    # Each output's magnitude and number of distinct values, and the candidates' medians of those.
    features = [{name: _features(each) for name, each in own.items()} for _, own in candidates]
    typical = {
        name: np.median([each[name] for each in features if name in each], axis=0)
        for name in set().union(*features)
    }
    alike = Counter(row.outputs for row, _ in candidates)

    def defects(i: int) -> tuple[bool, int, bool, int]:
        row = candidates[i][0]
        flat = sum(
            size <= _NEGLIGIBLE * typical[name][0] or distinct <= max(1, typical[name][1] / 2)
            for name, (size, distinct) in features[i].items()
        )
        tiny = sum(size <= _NEGLIGIBLE * typical[n][0] for n, (size, _) in features[i].items())
        # A factor of 0 switches a part of the model off, and so does a base or an exponent of 1.
        neutral = sum(np.ndim(value) == 0 and value in (0, 1) for value in row.values.values())
        return row.status != "ok", flat + tiny, alike[row.outputs] > 1, neutral

    return [candidates[i] for i in sorted(range(len(candidates)), key=defects)]


def _features(series: Series) -> tuple[float, int]:
    finite = series.values[np.isfinite(series.values)]
    return float(np.abs(finite).max(initial=0)), np.unique(finite).size
