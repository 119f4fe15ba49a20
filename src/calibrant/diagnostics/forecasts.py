"""Forecasts before and after calibration: from an ensemble's runs, or as a method published."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibrant.diagnostics.posterior import tails
from calibrant.diagnostics.predictions import at_keys_of
from calibrant.diagnostics.summary import StudySummary
from calibrant.errors import OutputError, StudyError
from calibrant.problem.forecasts import FORECASTS, STATISTICS, row_names
from calibrant.problem.loss import Term
from calibrant.problem.pairing.keys import format_key
from calibrant.problem.problem import Problem
from calibrant.problem.run import Outputs
from calibrant.series import Array

_MAX_VALUES = 1000  # of an output that no target names, for it to count as forecasts; heuristic


@dataclass(frozen=True, eq=False)
class Forecast:
    """Its `STATISTICS`, None where unknown; and the members' values, if it has any."""

    name: str
    statistics: dict[str, float | None]
    prior: Array
    posterior: Array


def forecasts_of(summary: StudySummary) -> list[Forecast]:
    """Each target of weight 0; for an ensemble, also each output that no target names."""
    if published := summary.records(FORECASTS):
        none = np.empty(0)
        return [
            Forecast(row["forecast"], {key: row.get(key) for key in STATISTICS}, none, none)
            for row in published
        ]
    if not (ensemble := summary.ensemble):
        return []
    first, last = ensemble.iterations[0].outputs, ensemble.iterations[-1].outputs
    found, level = [], summary.problem.uncertainty.level
    for names, values in _columns(summary.problem, [*first, *last]):
        for name, column in zip(names, values.T, strict=True):
            prior, posterior = (part[np.isfinite(part)] for part in np.split(column, [len(first)]))
            posterior = posterior if ensemble.is_updated else posterior[:0]
            numbers = [*_statistics(prior, level), *_statistics(posterior, level)]
            found.append(
                Forecast(name, dict(zip(STATISTICS, numbers, strict=True)), prior, posterior)
            )
    return found


def forecast_records(summary: StudySummary) -> dict[str, dict[str, Any]]:
    """The statistics of each forecast, by its name."""
    return {each.name: each.statistics for each in forecasts_of(summary)}


def _statistics(values: Array, level: float) -> list[float | None]:
    if values.size < 2:
        return [None] * 4
    # Weibull's plotting positions, so that a further member falls inside at the stated rate.
    ends = np.quantile(values, tails(level), method="weibull")
    with np.errstate(all="ignore"):
        numbers = [float(values.mean()), float(values.std(ddof=1)), *ends.tolist()]
    return [each if math.isfinite(each) else None for each in numbers]


def _columns(problem: Problem, runs: Sequence[Outputs]) -> Iterator[tuple[list[str], Array]]:
    """Names, and their values with a row a run."""
    first, read = runs[0], []
    for term in problem.terms:
        with contextlib.suppress(StudyError):
            read.append(term.output(first))
        if not term.weight:
            yield row_names(term), np.array([_simulated(term, outputs) for outputs in runs])
    is_reshaped = any(all(each is not series for series in first.values()) for each in read)
    for (experiment, name), series in {} if is_reshaped else first.items():
        size = series.values.size
        if size > _MAX_VALUES or any(series is each for each in read):
            continue
        label = f"{name} ({experiment})" if experiment else name
        keys = series.keys or (np.arange(1.0, size + 1),)
        names = [f"{label} at {format_key(keys, row)}" for row in range(size)]
        values = [at_keys_of(series, outputs.get((experiment, name))) for outputs in runs]
        yield [label] if size == 1 else names, np.array(values)


def _simulated(term: Term, outputs: Outputs) -> Array:
    try:
        return term.simulated(outputs) * (term.calibration.sigma if term.calibration else 1)
    except (OutputError, StudyError):
        return np.full(term.observed.size, np.nan)
