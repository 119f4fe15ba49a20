"""The derivatives of a deviance on a model of the residuals: generalised Gauss-Newton.

They are finite differences of the likelihood, not of the model, so they cost no runs, and serve
every likelihood that takes many simulations at once.
"""

import numpy as np

from calibrant.problem.likelihood import Lognormal, Normal
from calibrant.problem.problem import Problem
from calibrant.series import Array

# Heuristic constants.
_STEP = 1e-3  # of a difference, in the residuals' own scales
_MIN_SINGULAR_VALUE = 1e-9  # of the largest: a direction below it has no effect


def is_smooth_deviance(problem: Problem) -> bool:
    """Whether the loss is a sum of deviances that can be evaluated in batches, and penalties."""
    return bool(problem.terms) and all(
        term.by_likelihood and term.likelihood.vectorised and not term.sides.any()
        for term in problem.terms
    )


def deviance_derivatives(
    problem: Problem, residuals: Array, jacobian: Array
) -> tuple[Array, Array]:
    """The gradient and Hessian of loss(`residuals` + `jacobian` @ p) at p = 0; zero if undefined.

    Differences are taken along the singular vectors, so that their errors do not swamp the
    directions that the data hardly determine.
    """
    scales, n = _scales(problem, residuals), jacobian.shape[1]
    left, singular, right = np.linalg.svd(jacobian / scales[:, None], full_matrices=False)
    kept = singular > _MIN_SINGULAR_VALUE * singular[0]
    steps, k = _STEP * (left[:, kept] * scales[:, None]).T, int(kept.sum())
    rows, columns = np.triu_indices(k, 1)
    changes = [np.zeros((1, residuals.size)), steps, -steps, steps[rows] + steps[columns]]
    losses = _losses(problem, residuals + np.concatenate(changes))
    if not np.isfinite(losses).all():
        return np.zeros(n), np.zeros((n, n))
    forward, backward, crossed = np.split(losses[1:] - losses[0], [k, 2 * k])
    hessian = np.diag(forward + backward)
    hessian[rows, columns] = hessian[columns, rows] = crossed - forward[rows] - forward[columns]
    to_steps = singular[kept, None] * right[kept] / _STEP
    return (forward - backward) / 2 @ to_steps, to_steps.T @ hessian @ to_steps


def _scales(problem: Problem, residuals: Array) -> Array:
    """For each residual, a change over which the loss is still about quadratic."""
    scales, start = np.abs(residuals), 0
    for term, simulated in problem.split(residuals):
        own = slice(start, start := start + simulated.size)
        scales[own] = np.linalg.norm(residuals[own])
        if isinstance(term.likelihood, Lognormal) or not isinstance(term.likelihood, Normal):
            # These take the logarithm of the simulated values.
            scales[own] = np.minimum(scales[own], np.abs(simulated) / _STEP**0.5)
    scales[residuals.size - len(problem.penalties) :] = 1.0
    return np.where(scales > 0, scales, 1.0)


def _losses(problem: Problem, rows: Array) -> Array:
    """`Problem.loss_of`, for each row."""
    names = sorted(problem.used_by_likelihoods(in_loss=True) - problem.constants.keys())
    end = rows.shape[1] - len(problem.penalties)
    nuisance = rows[:, end - len(names) : end].tolist()
    values = [problem.constants | dict(zip(names, row, strict=True)) for row in nuisance]
    losses: Array = (rows[:, end:] ** 2).sum(axis=1)
    start = 0
    for term in problem.terms:
        assert term.calibration is not None
        own = slice(start, start := start + term.observed.size)
        simulated = (term.observed + rows[:, own]) * term.calibration.sigma
        losses -= (
            2 * term.weight * term.likelihood.log_densities(term.calibration, simulated, values)
        )
    return losses
