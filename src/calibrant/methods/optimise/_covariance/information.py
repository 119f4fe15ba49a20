"""The covariance of a maximum-likelihood fit: the inverse of its information matrix.

The model is linearised, so the likelihood's curvature costs no run. It is the expected (Fisher)
information where that has a closed form, as in a generalised linear model. For censored values,
`ar1`, a user's function and the likelihood's own parameters, it is the observed information, by
central differences. Weights other than 1 make it a sandwich.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from calibrant.errors import OutputError
from calibrant.methods.optimise._covariance.covariance import (
    Covariance,
    RowGroup,
    count_used,
    decomposed,
    term_rows,
)
from calibrant.methods.optimise._covariance.working import has_fisher_form, working_residuals
from calibrant.numerics.finite_differences import JacobianEstimate
from calibrant.problem.likelihood import BUILT_IN, Laplace, Normal
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array

# Heuristic constants. A step is in standard errors.
_STEP, _ROUGH_STEP = 0.02, 1.0  # the latter for a user's function, which may have kinks
_SHORTENINGS, _SHORTER = 8, 0.25  # of a step that leaves the likelihood's domain
_PASSES = 3  # for a user's function, each in the standard errors of the one before
_MIN_EIGENVALUE = 1e-8  # of the information, in those units
_MIN_SIZE = 0.01  # of a likelihood parameter's range, as its typical size near 0


def likelihood_rows(problem: Problem, best: Run) -> tuple[Array, Array]:
    """For each residual: its scale, the root of its information; and its working residual."""
    assert best.residuals is not None
    values, scale, working = problem.constants | best.values, np.ones(best.residuals.size), []
    for term, rows in zip(problem.terms, term_rows(problem), strict=True):
        assert term.calibration is not None
        sigma = term.calibration.sigma
        own = working_residuals(term, (term.observed + best.residuals[rows]) * sigma, values)
        is_met = term.sides * best.residuals[rows] > 0
        scale[rows] = bool(term.weight) * sigma / own.sd * ~(is_met & has_fisher_form(term))
        working.append(own.residuals * bool(term.weight))
    start = sum(each.size for each in working)
    for row, name in enumerate(_nuisance_names(problem), start):
        width = np.ptp(problem.parameters[name].bounds) if name in problem.indices else 0.0
        size = abs(best.residuals[row]) or _MIN_SIZE * width or 1.0
        scale[row] = math.sqrt(count_used(problem)) / size
        working.append(np.zeros(1))
    return scale, np.concatenate([*working, best.residuals[scale.size - len(problem.penalties) :]])


def likelihood_covariance(
    problem: Problem, best: Run, estimate: JacobianEstimate, scale: Array
) -> Covariance | None:
    """From the Jacobian, whose rows are times `scale`; None if the likelihood has no maximum."""
    assert best.residuals is not None
    _, axes, non_identifiable = decomposed(estimate)
    is_rough = any(type(term.likelihood) not in BUILT_IN for term in problem.terms)
    for _ in range(_PASSES if is_rough else 1):
        found = _information(problem, best, estimate.jacobian @ axes, scale, is_rough)
        if found is None:
            return None
        values, vectors = np.linalg.eigh(found[0])
        if values.min(initial=1) <= _MIN_EIGENVALUE:
            return None
        whitening = vectors / np.sqrt(values)
        axes, variability = axes @ whitening, whitening.T @ found[1] @ whitening

    slices, weights = term_rows(problem), np.zeros(scale.size)
    fitted = axes.shape[1] - len(set(_nuisance_names(problem)) & problem.indices.keys())
    degrees, inflation = math.inf, 1.0
    if _estimates_scale(problem) and (count := count_used(problem)) > fitted:
        degrees = count - fitted  # the maximum-likelihood variance divides by the count
        inflation = count / degrees
    groups = []
    for term, rows in zip(problem.terms, slices, strict=True):
        if term.weight and has_fisher_form(term):
            weights[rows] = term.weight
            groups.append(RowGroup(np.arange(rows.start, rows.stop), inflation, degrees))
    inverse = axes @ axes.T
    matrix, influence = inflation * axes @ variability @ axes.T, inverse @ estimate.jacobian.T
    degrees_each = np.full(len(matrix), degrees)
    return Covariance(
        matrix, degrees_each, non_identifiable, influence * weights, groups, np.diag(inverse)
    )


def _nuisance_names(problem: Problem) -> list[str]:
    """In the order of their rows among the residuals."""
    return sorted(problem.used_by_likelihoods(in_loss=True) - problem.constants.keys())


def _estimates_scale(problem: Problem) -> bool:
    free = set(_nuisance_names(problem))
    for term in problem.terms:
        if term.weight and term.calibration and isinstance(own := term.likelihood, Normal):
            scales = (own.expressions.get(key) for key in ("sigma", "relative"))
            if own.infers_spread(term.calibration) or any(e and e.names & free for e in scales):
                return True
    return False


def _information(
    problem: Problem, best: Run, jacobian: Array, scale: Array, is_rough: bool
) -> tuple[Array, Array] | None:
    """The information of the weighted loss, and the variance of its score."""
    assert best.residuals is not None
    slices, names, known = term_rows(problem), _nuisance_names(problem), dict(problem.constants)
    changes = jacobian / np.where(scale > 0, scale, np.inf)[:, None]
    own, end = slice(slices[-1].stop, slices[-1].stop + len(names)), slices[-1].stop + len(names)
    totals = np.array([jacobian[end:].T @ jacobian[end:]] * 2)  # the penalties'

    def log_likelihood(number: int, moved: Array, axes: Array, step: Array) -> float:
        assert best.residuals is not None
        term, at = problem.terms[number], best.residuals[own] + changes[own] @ (axes @ step)
        simulated = term.observed + best.residuals[slices[number]] + moved @ (axes @ step)
        with contextlib.suppress(OutputError):
            return term.log_likelihood(simulated, known | dict(zip(names, at, strict=True)))
        return -math.inf

    for number, (term, rows) in enumerate(zip(problem.terms, slices, strict=True)):
        if not term.weight:
            continue
        part, moved, axes = np.zeros(totals[0].shape), changes[rows], np.eye(len(totals[0]))
        if has_fisher_form(term):  # then only the likelihood's own parameters are left
            part, moved = jacobian[rows].T @ jacobian[rows], np.zeros_like(moved)
            _, values, right = np.linalg.svd(jacobian[own], full_matrices=False)
            axes = right[: np.count_nonzero(values > 1e-8) * bool(term.likelihood.names)].T
        step = _ROUGH_STEP if is_rough and not isinstance(term.likelihood, Laplace) else _STEP
        hessian = _hessian(partial(log_likelihood, number, moved, axes), axes.shape[1], step)
        if hessian is None:
            return None
        part -= axes @ hessian @ axes.T
        totals += [term.weight * part, term.weight**2 * part]
    return totals[0], totals[1]


def _hessian(function: Callable[[Array], float], size: int, step: float) -> Array | None:
    """At 0, by central differences; None if no step is short enough for finite values."""
    centre, hessian = function(np.zeros(size)), np.zeros((size, size))
    for _ in range(_SHORTENINGS):
        steps = step * np.eye(size)
        own = [function(each) + function(-each) - 2 * centre for each in steps]
        np.fill_diagonal(hessian, own)
        for i, j in itertools.combinations(range(size) if np.isfinite(own).all() else (), 2):
            both = function(steps[i] + steps[j]) + function(-steps[i] - steps[j]) - 2 * centre
            hessian[i, j] = hessian[j, i] = (both - own[i] - own[j]) / 2
        if np.isfinite(hessian).all():
            return hessian / step**2
        step *= _SHORTER
    return None
