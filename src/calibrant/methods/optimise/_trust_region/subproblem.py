"""Minimise the loss of a model of the residuals in a trust region, for any metric."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from calibrant.methods.optimise._objective.objective import ScaledObjective
from calibrant.methods.optimise._trust_region import constants as const
from calibrant.methods.optimise._trust_region.deviance import (
    deviance_derivatives,
    is_smooth_deviance,
)
from calibrant.methods.optimise._trust_region.residual_models import ResidualModel
from calibrant.numerics.finite_differences import forward_differences
from calibrant.numerics.trust_region import TrustRegion
from calibrant.series import Array


def minimise_model(
    objective: ScaledObjective, model: ResidualModel, region: TrustRegion, base: Array
) -> Array:
    """The offset of least predicted loss, in the region around the offset `base`.

    By Newton's method for a smooth loss or a deviance, by iteratively reweighted least squares
    (IRLS) for a metric that has weights, and by SQP for any other.
    """

    def loss(step: Array) -> float:
        residuals = model.residuals(base + step)
        return (
            math.sqrt(residuals @ residuals) if objective.is_norm else objective.loss_of(residuals)
        )

    def newton(step: Array, capped: bool) -> Array:
        gradient, hessian = _derivatives(objective, model, base + step, capped)
        return region.minimise(gradient - hessian @ step, hessian)

    step, problem = np.zeros(base.size), objective.problem
    is_deviance = not objective.is_scalar and is_smooth_deviance(problem)
    smooth = objective.is_scalar or problem.is_least_squares or is_deviance
    if (
        not (objective.is_scalar or objective.is_norm or is_deviance)
        and problem.weights(model.residuals(base)) is None
    ):
        return base + _sqp_step(objective, model, region, base)
    initial = lowest = loss(step)
    for iteration in range(
        const.NEWTON_ITERATIONS if smooth and not is_deviance else const.IRLS_ITERATIONS
    ):
        # A residual that happens to be near zero would get a weight that holds it there.
        capped = not smooth and iteration < const.CAPPED_ITERATIONS
        trial, before = newton(step, capped), lowest
        if (value := loss(trial)) < lowest:
            step, lowest = trial, value
        elif (
            smooth and value < math.inf and (value := loss(second := newton(trial, False))) < lowest
        ):
            step, lowest = second, value  # a second-order correction, back into a curved valley
        else:
            step, lowest = _backtrack(loss, step, trial, lowest, const.LINE_SEARCH)
        if not capped and before - lowest <= const.INNER_TOLERANCE * (initial - lowest):
            break
    return base + step


def _derivatives(
    objective: ScaledObjective, model: ResidualModel, offset: Array, capped: bool
) -> tuple[Array, Array]:
    """The loss's gradient and Hessian, up to a factor; Gauss-Newton's if Newton's is indefinite."""
    jacobian = model.jacobian(offset)
    if objective.is_scalar:
        return jacobian[0], model.hessian(offset, np.ones(1))
    residuals = model.residuals(offset)
    if is_smooth_deviance(objective.problem):
        return deviance_derivatives(objective.problem, residuals, jacobian)
    weights = 1.0 if objective.is_norm else objective.problem.weights(residuals)
    assert weights is not None
    if capped:
        weights = np.minimum(weights, const.MAX_WEIGHT * np.median(weights))
    weighted = weights * residuals
    gauss_newton = (jacobian.T * weights) @ jacobian
    newton = gauss_newton + model.hessian(offset, weighted)
    try:
        np.linalg.cholesky(newton)
    except np.linalg.LinAlgError:
        return weighted @ jacobian, gauss_newton
    return weighted @ jacobian, newton


def _backtrack(
    loss: Callable[[Array], float],
    step: Array,
    end: Array,
    lowest: float,
    alphas: tuple[float, ...],
) -> tuple[Array, float]:
    """Backtracking line search from `step` towards `end`, for any loss below `lowest`."""
    for alpha in alphas:
        trial = step + alpha * (end - step)
        if (value := loss(trial)) < lowest:
            return trial, value
    return step, lowest


def _sqp_step(
    objective: ScaledObjective, model: ResidualModel, region: TrustRegion, base: Array
) -> Array:
    """Minimise the metric itself by SLSQP, in variables z that are preconditioned by J'J."""
    residuals, free = model.residuals(base), region.lower < region.upper
    if not free.any() or not residuals.any():
        return np.zeros(base.size)
    initial = objective.loss_of(residuals)
    scale, axes = objective.loss_scale(initial), region.axes[free]
    jacobian = model.jacobian(base)[:, free] * axes / np.linalg.norm(residuals)
    eigenvalues, vectors = np.linalg.eigh(jacobian.T @ jacobian)
    shrink = (np.abs(eigenvalues) + const.SQP_DAMPING) ** -0.5
    to_step = np.zeros((base.size, axes.size))
    to_step[free] = axes[:, None] * vectors * shrink

    def loss(step: Array) -> float:
        return objective.loss_of(model.residuals(base + step))

    def scaled_loss(z: Array) -> float:
        return min(loss(to_step @ z) - initial, 1e9 * scale) / scale

    def gradient(z: Array) -> Array:
        offset = base + to_step @ z
        predicted = model.residuals(offset)
        _, differences = forward_differences(
            lambda changes: np.array([objective.loss_of(predicted + each) for each in changes]),
            const.SQP_DIFFERENCE * (model.jacobian(offset) @ to_step).T,
        )
        derivatives = differences / (const.SQP_DIFFERENCE * scale)
        return np.where(np.isfinite(derivatives), derivatives, 0.0)

    normals = np.vstack([to_step[free], -to_step[free], region.normals @ to_step])
    slack = np.concatenate([region.upper[free], -region.lower[free], region.slack])
    cuts = slack < np.linalg.norm(normals / shrink, axis=1)  # the others miss the region
    normals, slack = normals[cuts], slack[cuts]

    def constraints(z: Array) -> Array:
        return np.append(slack - normals @ z, 1 - (shrink * z) @ (shrink * z))

    def constraint_jacobian(z: Array) -> Array:
        return np.vstack([-normals, -2 * shrink**2 * z])

    problem = objective.problem
    if [term.metric_name for term in problem.terms] == ["max-error"] and not problem.penalties:
        z = _minimax(model, base, to_step, constraints, constraint_jacobian)
    else:
        z = _slsqp(scaled_loss, gradient, constraints, constraint_jacobian, np.zeros(axes.size))
    end = to_step @ z / max(1.0, float(np.linalg.norm(shrink * z)))
    end = np.clip(end, region.lower, region.upper)
    return _backtrack(loss, np.zeros(base.size), end, initial, (1.0, *const.LINE_SEARCH))[0]


def _minimax(
    model: ResidualModel,
    base: Array,
    to_step: Array,
    constraints: Callable[[Array], Array],
    constraint_jacobian: Callable[[Array], Array],
) -> Array:
    """The largest error in its smooth epigraph form: minimise t subject to -t <= r <= t."""
    sizes = np.abs(model.residuals(base))
    count = const.MINIMAX_RESIDUALS + const.MINIMAX_PER_PARAMETER * base.size
    worst, largest = np.argsort(-sizes)[:count], sizes.max()

    def epigraph(x: Array) -> Array:
        errors = model.residuals(base + to_step @ x[:-1])[worst] / largest
        return np.concatenate([x[-1] - errors, x[-1] + errors, constraints(x[:-1])])

    def epigraph_jacobian(x: Array) -> Array:
        jacobian = model.jacobian(base + to_step @ x[:-1])[worst] @ to_step / largest
        rows = np.vstack([-jacobian, jacobian, constraint_jacobian(x[:-1])])
        return np.column_stack([rows, np.arange(len(rows)) < 2 * worst.size])

    last = np.append(np.zeros(to_step.shape[1]), 1.0)
    return _slsqp(lambda x: x[-1], lambda _: last.copy(), epigraph, epigraph_jacobian, last)[:-1]


def _slsqp(
    function: Callable[[Array], Any],
    gradient: Callable[[Array], Array],
    constraints: Callable[[Array], Array],
    constraint_jacobian: Callable[[Array], Array],
    start: Array,
) -> Array:
    from scipy.optimize import minimize

    with np.errstate(all="ignore"):
        solution: Array = minimize(
            function,
            start,
            jac=gradient,
            method="SLSQP",
            constraints={"type": "ineq", "fun": constraints, "jac": constraint_jacobian},
            options={"maxiter": const.SQP_ITERATIONS, "ftol": const.SQP_TOLERANCE},
        ).x
    return solution if np.isfinite(solution).all() else start
