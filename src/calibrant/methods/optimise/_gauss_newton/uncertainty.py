"""Uncertainty from the search's own Jacobian, at no cost in runs.

With regularisation it is first-order, second-moment (FOSM) analysis: the posterior covariance of
the linearised model, C - C J' (J C J' + s^2 I)^-1 J C, for the prior covariance C. That is held as
C less a term of low rank. Without, it is the usual standard errors.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtri

from calibrant.methods.optimise._covariance.covariance import row_scale
from calibrant.methods.optimise._covariance.standard_errors import (
    MAX_CORRELATED,
    Tables,
    correlation_table,
    linearised_at,
    nullable,
    standard_error_tables,
)
from calibrant.methods.optimise._gauss_newton.regularisers import PriorRegulariser
from calibrant.methods.optimise._gauss_newton.solver import GaussNewtonSolver
from calibrant.methods.optimise._gauss_newton.subproblem import Subproblem
from calibrant.methods.optimise._gauss_newton.weight import error_variance
from calibrant.numerics.finite_differences import JacobianEstimate
from calibrant.problem.forecasts import FORECASTS, forecast_rows
from calibrant.series import Array

# Heuristic constants.
_MAX_NOISE = 0.2  # relative, in a column of the Jacobian that is still usable
_MAX_TRUNCATION_ERROR = 0.01  # relative; a cap on its estimate
_SIGNIFICANCE = 0.01  # of the chi-squared test that the misfit exceeds what sigma allows


def standard_errors(solver: GaussNewtonSolver) -> Tables:
    """The tables of an unregularised fit that has converged."""
    misfit, jacobian, centre = solver.misfit, solver.jacobian, solver.centre
    scale = row_scale(misfit.problem, centre.residuals)
    if scale is None or jacobian.measured is None:
        return {}
    steps = np.abs(jacobian.steps)
    signal = np.linalg.norm(jacobian.row_scale[:, None] * jacobian.measured, axis=0) * steps
    noise = np.divide(math.sqrt(2) * jacobian.noise, signal, np.zeros(steps.size), where=signal > 0)
    usable = (steps > 0) & (noise <= _MAX_NOISE)
    truncation = np.minimum(steps / misfit.scale(centre.x) / 2, _MAX_TRUNCATION_ERROR)
    matrix = scale[:, None] * jacobian.measured * (usable / _slopes(solver))
    estimate = JacobianEstimate(matrix, (noise + truncation) * usable, usable)
    last = misfit.evaluator.best or centre.run
    return standard_error_tables(misfit.problem, centre.run, last, scale, estimate)


@dataclass(frozen=True)
class LinearPosterior:
    """Along `basis`, the prior's variance is times `kept`; elsewhere it stands.

    `inflation` is the variance of the errors, in units of sigma squared. `shift` leads from the
    fit to the posterior mean.
    """

    basis: Array
    kept: Array
    inflation: float
    shift: Array

    @property
    def effective_parameters(self) -> float:
        """The trace of the resolution matrix."""
        return float(np.sum(1 - self.kept))

    def variances(self, prior: Array, along: Array) -> Array:
        """Of quantities with these prior variances, and these derivatives along the basis."""
        is_whole = self.basis.shape[0] == self.basis.shape[1]
        unseen = 0.0 if is_whole else np.maximum(prior - np.sum(along**2, axis=1), 0.0)
        found: Array = unseen + along**2 @ self.kept
        return found


def linear_posterior(solver: GaussNewtonSolver) -> LinearPosterior:
    """The errors' variance is estimated if they have no sigma, or if the misfit belies it."""
    misfit, centre = solver.misfit, solver.centre
    weights, prior = misfit.weights(centre.residuals), PriorRegulariser(misfit.prior)
    rows = np.flatnonzero(weights)
    roots = np.sqrt(weights[rows])
    subproblem = Subproblem(
        roots[:, None] * solver.jacobian.matrix[rows],
        roots * centre.residuals[rows],
        prior.holding(np.zeros(0, dtype=np.intp)),
        prior.residuals(centre),
        prior.offset(centre),
    )
    variance = 1.0
    if rows.size and not misfit.has_sigma:
        variance = error_variance(subproblem, rows.size)
    elif rows.size and subproblem.misfit(1.0) > chdtri(rows.size, _SIGNIFICANCE):
        variance = max(error_variance(subproblem, rows.size), 1.0)
    shift = subproblem.step(variance, misfit.prior.sd, math.inf)
    kept = variance / (variance + subproblem.values**2)
    return LinearPosterior(subproblem.basis, kept, variance, shift)


def posterior_tables(solver: GaussNewtonSolver, posterior: LinearPosterior, loss: float) -> Tables:
    """The parameters' and the forecasts' tables. The intervals are centred on the fit."""
    problem, prior, run = solver.misfit.problem, solver.misfit.prior, solver.centre.run
    sd = np.sqrt(posterior.variances(prior.sd**2, posterior.basis))
    errors = sd * _slopes(solver)
    informed = np.sort(np.argsort(sd / prior.sd, kind="stable")[:MAX_CORRELATED])
    axes, along = np.zeros((sd.size, informed.size)), posterior.basis[informed]
    axes[informed, np.arange(informed.size)] = 1.0
    covariance = along * posterior.kept @ along.T
    if along.shape[1] < sd.size:
        covariance += prior.times(axes)[informed] - along @ along.T
    names = list(problem.names)
    return {
        "uncertainty": {
            "parameter": names,
            "state": np.where(solver.jacobian.steps != 0, "known", "unmeasured").tolist(),
            "standard_error": nullable(np.where(solver.jacobian.steps != 0, errors, np.nan)),
            "margin": nullable(ndtri((1 + problem.uncertainty.level) / 2) * errors),
        },
        "correlations": correlation_table([names[j] for j in informed], covariance, sd[informed]),
        "linearised_at": linearised_at(problem, run, run.number, loss, "posterior"),
    } | _forecasts(solver, posterior)


def _forecasts(solver: GaussNewtonSolver, posterior: LinearPosterior) -> Tables:
    misfit, centre, first = solver.misfit, solver.centre, solver.first
    if not (forecasts := forecast_rows(misfit.problem)):
        return {}
    names, rows, scales, offsets = map(np.array, zip(*forecasts, strict=True))
    rows = (np.cumsum(~misfit.is_extra) - 1)[rows]
    gradients = scales[:, None] * solver.jacobian.matrix[rows]
    variances = np.sum(gradients * misfit.prior.times(gradients.T).T, axis=1)
    nearest = min(
        first,
        centre,
        key=lambda at: float(np.sum(misfit.prior.whiten(at.x - misfit.prior.mean) ** 2)),
    )
    moments = {
        "prior_": (
            offsets
            + scales * nearest.residuals[rows]
            + gradients @ (misfit.prior.mean - nearest.x),
            np.sqrt(variances),
        ),
        "": (
            offsets + scales * centre.residuals[rows],
            np.sqrt(posterior.variances(variances, gradients @ posterior.basis)),
        ),
    }
    table: dict[str, list[Any]] = {"forecast": names.tolist()}
    z = ndtri((1 + misfit.problem.uncertainty.level) / 2)
    for prefix, (mean, sd) in moments.items():
        columns = {"mean": mean, "sd": sd, "lower": mean - z * sd, "upper": mean + z * sd}
        table |= {prefix + key: nullable(column) for key, column in columns.items()}
    return {FORECASTS: table}


def _slopes(solver: GaussNewtonSolver) -> Array:
    """The derivative of each value with respect to its transformed coordinate."""
    return np.where(solver.misfit.prior.logarithmic, math.log(10) * solver.centre.run.point, 1.0)
