"""Standard errors and confidence intervals, from the tables that an optimiser published."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from calibrant.diagnostics.summary import StudySummary
from calibrant.problem.problem import Problem

# A linearisation still describes a later best run within these limits (heuristic).
_MAX_SHIFT = 0.5  # standard errors
_MIN_LOSS_RATIO = 0.9


@dataclass(frozen=True)
class Estimate:
    """One continuous parameter. Only one whose `state` is "known" has an error and an interval.

    The other stored states are "flat" (a zero column of the Jacobian), "unmeasured" (no finite
    difference), and "tangle N" (one of a set of linearly dependent columns).
    """

    value: float
    state: str
    standard_error: float | None = None
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True)
class Uncertainty:
    """The estimates, and the stored `stationarity` of the best run.

    That is "bottom" at a minimum, "slope" short of one, and "constraint" where one is active.
    It is "posterior" for a regularised fit, whose errors are linear (FOSM) posterior standard
    deviations. Of very many parameters, only some have `correlations`.
    """

    estimates: dict[str, Estimate]
    correlations: dict[str, dict[str, float | None]]
    stationarity: str

    @property
    def interval_name(self) -> str:
        """What kind of interval the estimates have."""
        return "credible interval" if self.stationarity == "posterior" else "confidence interval"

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
    problem, correlations = summary.problem, tables["correlations"]
    values = summary.best_scalars
    if not _still_holds(summary, values, table, basis):
        return None
    names = table["parameter"]
    correlated = [name for name in names if name in correlations]
    return Uncertainty(
        {
            name: _estimate(problem, problem.indices[name], float(values[name]), *rest)
            for name, *rest in zip(
                names, table["state"], table["standard_error"], table["margin"], strict=True
            )
        },
        {name: dict(zip(correlated, correlations[name], strict=True)) for name in correlated},
        basis["footing"],
    )


def _still_holds(
    summary: StudySummary,
    values: Mapping[str, Any],
    table: Mapping[str, Sequence[Any]],
    basis: Mapping[str, Any],
) -> bool:
    if not basis["values"].keys() <= values.keys():
        return False
    if summary.best_run == basis["run"]:
        return math.isclose(summary.loss, basis["loss"], rel_tol=1e-9)  # or else it was rescored
    errors = dict(zip(table["parameter"], table["standard_error"], strict=True))
    return _MIN_LOSS_RATIO * basis["loss"] <= summary.loss <= basis["loss"] and all(
        abs(float(values[name]) - then) <= _MAX_SHIFT * errors[name]
        if errors.get(name)
        else values[name] == then
        for name, then in basis["values"].items()
    )


def _estimate(
    problem: Problem,
    index: int,
    value: float,
    state: str,
    error: float | None,
    margin: float | None,
) -> Estimate:
    if error is None or margin is None:
        return Estimate(value, state)
    lower, upper = value - margin, value + margin
    if problem.logarithmic[index]:
        factor = math.exp(min(margin / value, 100))
        lower, upper = value / factor, value * factor
    low, high = (float(end[index]) for end in problem.hard_bounds)
    return Estimate(value, state, error, max(lower, low), min(upper, high))
