"""The stored runs around an optimiser's best: its finite differences, and others that fit."""

import dataclasses
import math

from calibrant.diagnostics.loss_scale import loss_scale
from calibrant.diagnostics.minima import NEAR_DEVIANCE
from calibrant.diagnostics.summary import NearRun, StudySummary
from calibrant.diagnostics.uncertainty import Uncertainty, uncertainty_of
from calibrant.engine.store.reader import StoreReader, among
from calibrant.problem.run import Outputs

# Heuristics that bound the time and memory of a summary.
_MAX_NEAR_RUNS, _MAX_STENCIL_VALUES = 3000, 2_000_000


def with_neighbours(summary: StudySummary, store: StoreReader, searches: list[int]) -> StudySummary:
    """The summary with its `near_best` and `stencil`, where it has standard errors."""
    problem = summary.problem
    if problem.is_large or not (found := uncertainty_of(summary)):
        return summary
    near = []
    if not problem.arrays and (scale := loss_scale(summary, found)):
        highest, every = scale.best + NEAR_DEVIANCE * scale.unit, summary.runs / _MAX_NEAR_RUNS
        condition = f"status = 'ok' AND loss <= {highest!r} AND number % {math.ceil(every)} = 0"
        near = [
            NearRun(row.number, row.rank[0], values)
            for row in store.ranked(f"{among(searches)} AND {condition}", outputs=False)
            if (values := row.values).keys() >= problem.slices.keys()
        ]
    stencil = _stencil(summary, found, store, searches)
    return dataclasses.replace(summary, near_best=near, stencil=stencil)


def _stencil(
    summary: StudySummary, found: Uncertainty, store: StoreReader, searches: list[int]
) -> tuple[Outputs, list[tuple[float, Outputs]]] | None:
    estimates = [found.estimates[name] for name in found.covariance()[0]]
    numbers = [found.base_run, *(each.step_run for each in estimates)]
    size = sum(series.values.size for series in (summary.outputs or {}).values())
    if not (estimates and all(numbers)) or size * len(numbers) > _MAX_STENCIL_VALUES:
        return None
    outputs = store.outputs_of(searches, numbers)
    if not outputs.keys() >= set(numbers):
        return None
    return outputs[found.base_run], [(each.step, outputs[each.step_run]) for each in estimates]
