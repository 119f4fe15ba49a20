"""The last runs of a fit, and the tables that they give. `report/uncertainty.py` reads those."""

from typing import Any

import numpy as np

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.optimise._covariance.covariance import (
    count_used,
    covariance_of,
    groups_of,
    inefficiency,
    row_scale,
)
from calibrant.methods.optimise._covariance.jacobian import measure_slopes
from calibrant.problem.findings import CONFIDENCE, Findings
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array


def reserve_assessment(problem: Problem, evaluator: Evaluator) -> None:
    """Hold back the runs that standard errors need, or publish why there can be none."""
    count = int(np.count_nonzero(~problem.discrete))
    if not (problem.is_least_squares and count):
        return
    if obstacle := _obstacle(problem, count):
        evaluator.publish(Findings(tables={"no_uncertainty": {"cause": [obstacle]}}))
    else:
        # Two rounds of steps, each with its check; a smooth model uses only the first.
        evaluator.reserve(2 * (count + 1), lambda best: _assess(problem, evaluator, best))


def _obstacle(problem: Problem, count: int) -> str:
    if problem.stochastic:
        return "stochastic"
    if count_used(problem) <= count:
        return "few"
    return "maximum" if problem.combine == "maximum" and len(problem.terms) > 1 else ""


def _assess(problem: Problem, evaluator: Evaluator, best: Run) -> None:
    from scipy.special import stdtrit

    columns = np.flatnonzero(~problem.discrete)
    if best.residuals is None or evaluator.remaining <= columns.size:
        return
    scale = row_scale(problem, best.residuals)
    if scale is None:
        return
    slopes, residuals = measure_slopes(problem, evaluator, best, scale), scale * best.residuals
    covariance = covariance_of(slopes, residuals, groups_of(problem))

    states = np.where(slopes.jacobian.any(axis=0), "known", "flat").tolist()
    for j in np.flatnonzero(~slopes.measured).tolist():
        states[j] = "unmeasured"
    for number, tangle in enumerate(covariance.tangles):
        for j in tangle:
            states[j] = f"tangle {number}" if len(tangle) > 1 else "unmeasured"
    errors = np.where(np.array(states) == "known", np.sqrt(np.diag(covariance.matrix)), np.nan)
    with np.errstate(invalid="ignore"):
        correlations = np.clip(covariance.matrix / np.outer(errors, errors), -1, 1)
    np.fill_diagonal(correlations, np.where(np.isnan(errors), np.nan, 1))
    errors *= inefficiency(problem)

    names, last = [problem.names[i] for i in columns], evaluator.best or best
    tables: dict[str, dict[str, list[Any]]] = {
        "uncertainty": {
            "parameter": names,
            "state": states,
            "standard_error": _plain(errors),
            "margin": _plain(errors * stdtrit(covariance.degrees, (1 + CONFIDENCE) / 2)),
        },
        "correlations": dict(zip(names, map(_plain, correlations), strict=True)),
        "linearised_at": {
            "run": [last.number],
            "loss": [last.loss],
            "values": [problem.free_values(best.point)],
            "footing": [_footing(problem, best, slopes.jacobian, scale, errors)],
        },
    }
    evaluator.publish(Findings(tables=tables))


def _footing(problem: Problem, best: Run, jacobian: Array, scale: Array, errors: Array) -> str:
    """Whether the best run is at the "bottom", on a "slope", or against a "constraint"."""
    from scipy.optimize import lsq_linear

    assert best.residuals is not None
    known, residuals = errors > 0, scale * best.residuals
    if not known.any():
        return "bottom"
    columns, units = np.flatnonzero(~problem.discrete)[known], errors[known]
    room = np.array([problem.lower, problem.upper])[:, columns] - best.point[columns]
    room = np.array([np.minimum(room[0] / units, -1e-9), np.maximum(room[1] / units, 1e-9)])
    size = float(np.linalg.norm(residuals))
    step = lsq_linear(jacobian[:, known] * units / size, -residuals / size, room, "bvls").x
    change = jacobian[:, known] @ (step * units) / np.where(scale > 0, scale, np.inf)
    # The step is in standard errors. The loss has the last word, where it is not quite squares.
    if np.abs(step).max() <= 1 or problem.loss_of(best.residuals + change) >= best.loss:
        return "bottom"
    point = best.point.copy()
    point[columns] += 0.5 * step * units
    return "slope" if problem.feasible(point) or not problem.constraints else "constraint"


def _plain(values: Array) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]
