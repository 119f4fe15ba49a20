"""Forecasts: outputs that are reported with their uncertainty, and not fitted.

A target of weight 0 gives one for each of its observations; with none, its one number.
"""

from typing import NamedTuple

import numpy as np

from calibrant.problem.loss import Term
from calibrant.problem.pairing.keys import format_key
from calibrant.problem.problem import Problem
from calibrant.series import NAMED

FORECASTS = "forecasts"
"""The table that a method may publish: a column `forecast` of names, and the `STATISTICS`."""

STATISTICS = (
    *("prior_mean", "prior_sd", "prior_lower", "prior_upper"),
    *("mean", "sd", "lower", "upper"),
)


class ForecastRow(NamedTuple):
    """A forecast, whose value in a run is `offset + scale * residuals[row]`."""

    name: str
    row: int
    scale: float
    offset: float


def forecast_rows(problem: Problem) -> list[ForecastRow]:
    """The problem's forecasts, in the order of the residuals."""
    found, start = [], 0
    for term in problem.terms:
        if not term.weight:
            sigma = term.calibration.sigma if term.calibration else 1.0
            scales = np.broadcast_to(sigma, term.observed.shape)
            found += [
                ForecastRow(name, start + i, float(scales[i]), float(scales[i] * term.observed[i]))
                for i, name in enumerate(row_names(term))
            ]
        start += term.observed.size
    return found


def row_names(term: Term) -> list[str]:
    """A name for each of a term's residuals."""
    pairs = term.calibration
    if pairs is not None and tuple(pairs.key_names) == NAMED:
        experiment = f" ({term.experiment})" if term.experiment else ""
        return [f"{name}{experiment}" for name in pairs.keys[0].tolist()]
    if pairs is None or term.observed.size == 1:
        return [term.label]
    return [f"{term.label} at {format_key(pairs.keys, row)}" for row in range(term.observed.size)]
