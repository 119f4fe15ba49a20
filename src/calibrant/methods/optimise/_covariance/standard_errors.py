"""Standard errors of a fit: the runs that they need, and the tables in which they are stored.

The tables' names, columns and values are part of the store's format. A parameter's "state" is
"known", "flat" (it has no effect), "unmeasured", or "tangle N" (in non-identifiable set N).
Its "standard_error" is the classic one unless a robust one was asked for, and its "margin" rests on
"corrected_error", where that is given. "loss_unit" is the rise in the loss at one such error.
"""

from typing import Any, TypeAlias

import numpy as np

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.optimise._covariance import correction
from calibrant.methods.optimise._covariance.covariance import (
    Covariance,
    count_used,
    has_known_variance,
    inefficiency,
    row_scale,
    sandwich_covariance,
)
from calibrant.methods.optimise._covariance.information import (
    likelihood_covariance,
    likelihood_rows,
)
from calibrant.methods.optimise._covariance.jacobian import residual_jacobian
from calibrant.methods.optimise._covariance.working import is_likelihood_fit
from calibrant.numerics.finite_differences import JacobianEstimate
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array

Tables: TypeAlias = dict[str, dict[str, list[Any]]]

MAX_CORRELATED = 200  # parameters in the table of correlations, which is square; heuristic


def reserve_standard_errors(problem: Problem, evaluator: Evaluator) -> None:
    """Hold back the runs that standard errors need, or publish why there can be none."""
    count = int(np.count_nonzero(~problem.discrete))
    if not ((problem.is_least_squares or is_likelihood_fit(problem)) and count):
        return
    if obstacle := _obstacle(problem, count):
        evaluator.publish(Findings(tables={"no_uncertainty": {"cause": [obstacle]}}))
    else:
        evaluator.reserve(reserved_runs(count), lambda best: _publish(problem, evaluator, best))


def reserved_runs(parameters: int) -> int:
    """Two rounds of steps, each with its check; a smooth model uses only the first."""
    return 2 * (parameters + 1)


def has_standard_errors(problem: Problem) -> bool:
    """Whether a fit of continuous parameters can have any."""
    return problem.is_least_squares and not _obstacle(problem, problem.dimension)


def _obstacle(problem: Problem, count: int) -> str:
    """The stored code for why there can be no standard errors; empty if there can."""
    if problem.stochastic:
        return "stochastic"
    is_known = all(
        not (term.likelihood.names or term.likelihood.infers_spread(term.calibration))
        if term.by_likelihood
        else has_known_variance(problem, term)
        for term in problem.terms
        if term.weight and term.calibration
    )
    if count_used(problem) + is_known <= count:
        return "few"
    return "maximum" if problem.combine == "maximum" and len(problem.terms) > 1 else ""


def _publish(problem: Problem, evaluator: Evaluator, best: Run) -> None:
    columns = np.flatnonzero(~problem.discrete)
    if best.residuals is None or evaluator.remaining <= columns.size:
        return
    if problem.is_least_squares:
        scale = row_scale(problem, best.residuals)
    else:
        scale = likelihood_rows(problem, best)[0]
    if scale is None:
        return
    estimate, steps = residual_jacobian(problem, evaluator, best, scale)
    tables = standard_error_tables(problem, best, evaluator.best or best, scale, estimate)
    if "uncertainty" in tables:
        numbers, lengths = map(list, zip(*steps, strict=True))
        tables["uncertainty"] |= {"step_run": numbers, "step": lengths}
    evaluator.publish(Findings(tables=tables))


def standard_error_tables(
    problem: Problem, best: Run, last: Run, scale: Array, estimate: JacobianEstimate
) -> Tables:
    """From the Jacobian at `best`, whose rows are times `scale`. `last` is the result's run."""
    from scipy.special import stdtrit

    assert best.residuals is not None
    names, settings = (
        [problem.names[i] for i in np.flatnonzero(~problem.discrete)],
        problem.uncertainty,
    )
    if problem.is_least_squares:
        working = scale * best.residuals
        classic = sandwich_covariance(problem, estimate, best.residuals, scale)
    elif information := likelihood_covariance(problem, best, estimate, scale):
        working, classic = likelihood_rows(problem, best)[1], information
    else:
        return {"no_uncertainty": {"cause": ["curvature"]}}
    states = _states(estimate, classic)

    def errors_of(matrix: Array) -> Array:
        return np.where(np.array(states) == "known", np.sqrt(np.abs(np.diag(matrix))), np.nan)

    fit = correction.WeightedFit(estimate.jacobian, working, scale, best.residuals)
    found, robust = correction.series_errors(problem, fit, classic), settings.covariance == "robust"
    matrix, degrees = classic.matrix, classic.degrees
    if is_corrected := robust or not all(each.is_classic for each in found):
        matrix, degrees = correction.corrected_covariance(fit, classic, found, robust=robust)
    quantiles = [stdtrit(each, (1 + settings.level) / 2) for each in (degrees, classic.degrees)]
    with np.errstate(invalid="ignore", divide="ignore"):
        widening = errors_of(matrix) / errors_of(classic.matrix) * quantiles[0] / quantiles[1]
    if settings.covariance == "classic":
        matrix, degrees, quantiles, is_corrected = (
            classic.matrix,
            classic.degrees,
            quantiles[1:],
            False,
        )

    shown, factor = matrix if robust else classic.matrix, inefficiency(problem)
    errors, corrected = factor * errors_of(shown), factor * errors_of(matrix)
    footing = _optimality(problem, best, fit, factor * errors_of(classic.matrix))
    with np.errstate(invalid="ignore", divide="ignore"):
        units = corrected**2 / classic.inverse_curvature
    return {
        "uncertainty": {
            "parameter": names,
            "state": states,
            "standard_error": nullable(errors),
            "margin": nullable(corrected * quantiles[0]),
            "corrected_error": nullable(np.where(is_corrected, corrected, np.nan)),
            "degrees": nullable(degrees),
            "widening": nullable(widening),
            "loss_unit": nullable(units),
        },
        "correlations": correlation_table(names, shown, errors_of(shown)),
        "corrected_correlations": correlation_table(names, matrix, errors_of(matrix))
        if is_corrected
        else {},
        "errors": correction.errors_table(problem, fit, classic, found),
        "linearised_at": linearised_at(problem, best, last.number, last.loss, footing),
    }


def _states(estimate: JacobianEstimate, covariance: Covariance) -> list[str]:
    states: list[str] = np.where(estimate.jacobian.any(axis=0), "known", "flat").tolist()
    for j in np.flatnonzero(~estimate.measured).tolist():
        states[j] = "unmeasured"
    for number, dependent in enumerate(covariance.non_identifiable):
        for j in dependent:
            states[j] = f"tangle {number}" if len(dependent) > 1 else "unmeasured"
    return states


def correlation_table(names: list[str], covariance: Array, errors: Array) -> dict[str, list[Any]]:
    """A column for each parameter; of very many, for those with the strongest correlations."""
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.clip(covariance / np.outer(errors, errors), -1, 1)
    np.fill_diagonal(correlations, 0)
    strongest = np.nanmax(np.abs(correlations), axis=0)
    kept = np.sort(np.argsort(-strongest, kind="stable")[:MAX_CORRELATED])
    np.fill_diagonal(correlations, np.where(np.isnan(errors), np.nan, 1))
    return {names[j]: nullable(correlations[j, kept]) for j in kept}


def linearised_at(
    problem: Problem, at: Run, number: int, loss: float, footing: str
) -> dict[str, list[Any]]:
    """Where the Jacobian was taken, and the run and loss of the result that it describes."""
    values = problem.scalar_values(problem.free_values(at.point))
    row = {"run": number, "loss": loss, "values": values, "footing": footing}
    row |= {"base_run": at.number, "settings": problem.uncertainty.model_dump()}
    return {column: [cell] for column, cell in row.items()}


def _optimality(problem: Problem, best: Run, fit: correction.WeightedFit, errors: Array) -> str:
    """First-order optimality of the best run, by a bounded Gauss-Newton step.

    It is "bottom" if that is within one standard error, "constraint" if it is infeasible, and
    otherwise "slope": the search has not converged.
    """
    from scipy.optimize import lsq_linear

    assert best.residuals is not None
    known, residuals, jacobian, scale = errors > 0, fit.working, fit.jacobian, fit.scale
    if not (known.any() and residuals.any()):
        return "bottom"
    columns, units = np.flatnonzero(~problem.discrete)[known], errors[known]
    bounds = np.array(problem.search_limits)[:, columns] - best.point[columns]
    bounds = np.array([np.minimum(bounds[0] / units, -1e-9), np.maximum(bounds[1] / units, 1e-9)])
    size = float(np.linalg.norm(residuals))
    step = lsq_linear(jacobian[:, known] * units / size, -residuals / size, bounds, "bvls").x
    change = jacobian[:, known] @ (step * units) / np.where(scale > 0, scale, np.inf)
    # The step is in standard errors. The loss decides, where it is not exactly a sum of squares.
    if np.abs(step).max() <= 1 or problem.loss_of(best.residuals + change) >= best.loss:
        return "bottom"
    point = best.point.copy()
    point[columns] += 0.5 * step * units
    return "slope" if problem.feasible(point) or not problem.constraints else "constraint"


def nullable(values: Array) -> list[float | None]:
    """As a column of a table: None for what is not finite."""
    return [value if np.isfinite(value) else None for value in values.tolist()]
