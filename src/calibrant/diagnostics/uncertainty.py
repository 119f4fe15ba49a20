"""Standard errors and intervals at the best run, from the tables that an optimiser published."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from calibrant.diagnostics.summary import StudySummary
from calibrant.problem.parameter import Parameter

_NEAR = 0.5  # standard errors by which the best may since have moved
_SIMILAR = 0.9  # and the share of the loss that must be left


@dataclass(frozen=True)
class Estimate:
    """One continuous parameter. Only one whose `state` is "known" has an error and an interval.

    The other states are "flat", "unmeasured", and "tangle N" for those of one inseparable set.
    """

    value: float
    state: str
    standard_error: float | None = None
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True)
class Uncertainty:
    """`footing` says if the best run is at the "bottom", on a "slope" or at a "constraint"."""

    estimates: dict[str, Estimate]
    correlations: dict[str, dict[str, float | None]]
    footing: str

    def records(self) -> dict[str, dict[str, float | None]]:
        """Each parameter's numbers, by name."""
        keys = ("value", "standard_error", "lower", "upper")
        return {name: {key: getattr(e, key) for key in keys} for name, e in self.estimates.items()}

    def pairs(self, least: float) -> list[tuple[str, str, float]]:
        """The correlations of at least this size, the strongest first."""
        found = [
            (first, second, correlation)
            for i, (first, row) in enumerate(self.correlations.items())
            for second, correlation in list(row.items())[i + 1 :]
            if correlation is not None and abs(correlation) >= least
        ]
        return sorted(found, key=lambda pair: -abs(pair[2]))


def uncertainty_of(summary: StudySummary) -> Uncertainty | None:
    """None if nothing was published, or if that no longer describes the best run."""
    tables = summary.findings.tables
    if "linearised_at" not in tables or not summary.best:
        return None
    table, basis = tables["uncertainty"], {k: v[0] for k, v in tables["linearised_at"].items()}
    if not _still_holds(summary, table, basis):
        return None
    names = table["parameter"]
    return Uncertainty(
        {
            name: _estimate(summary.problem.parameters[name], float(summary.best[name]), *rest)
            for name, *rest in zip(
                names, table["state"], table["standard_error"], table["margin"], strict=True
            )
        },
        {name: dict(zip(names, tables["correlations"][name], strict=True)) for name in names},
        basis["footing"],
    )


def _still_holds(
    summary: StudySummary, table: Mapping[str, Sequence[Any]], basis: Mapping[str, Any]
) -> bool:
    if not basis["values"].keys() <= summary.best.keys():
        return False
    if summary.best_run == basis["run"]:
        return math.isclose(summary.loss, basis["loss"], rel_tol=1e-9)  # or else it was rescored
    errors = dict(zip(table["parameter"], table["standard_error"], strict=True))
    return _SIMILAR * basis["loss"] <= summary.loss <= basis["loss"] and all(
        abs(float(summary.best[name]) - then) <= _NEAR * errors[name]
        if errors.get(name)
        else summary.best[name] == then
        for name, then in basis["values"].items()
    )


def _estimate(
    parameter: Parameter, value: float, state: str, error: float | None, margin: float | None
) -> Estimate:
    if error is None or margin is None:
        return Estimate(value, state)
    lower, upper = value - margin, value + margin
    if parameter.scale == "log":
        factor = math.exp(min(margin / value, 100))
        lower, upper = value / factor, value * factor
    low, high = parameter.hard_bounds
    return Estimate(value, state, error, max(lower, low), min(upper, high))
