"""The best step by a surrogate, for any metric. No run is made here."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from calibrant.methods.optimise._search.region import Region
from calibrant.methods.optimise._search.surrogate import Prediction
from calibrant.methods.optimise._search.terrain import Terrain
from calibrant.series import Array

_NEWTON_STEPS, _REWEIGHTINGS, _SQP_STEPS = 3, 10, 12


def best_step(terrain: Terrain, model: Prediction, region: Region, base: Array) -> Array:
    """The offset of least predicted loss, in the region around the offset `base`."""

    def loss(step: Array) -> float:
        return terrain.loss_of(model.residuals(base + step))

    def newton(step: Array, loosened: bool) -> Array:
        gradient, hessian = _quadratic(terrain, model, base + step, loosened)
        return region.minimise(gradient - hessian @ step, hessian)

    step, problem = np.zeros(base.size), terrain.problem
    smooth = terrain.bare or problem.is_least_squares
    if not terrain.bare and problem.weights(model.residuals(base)) is None:
        return base + _without_weights(terrain, model, region, base)
    first = least = loss(step)
    for count in range(_NEWTON_STEPS if smooth else _REWEIGHTINGS):
        # A residual that happens to be near zero would get a weight that holds it there.
        loosened = not smooth and count < 2
        aim, before = newton(step, loosened), least
        if (value := loss(aim)) < least:
            step, least = aim, value
        elif smooth and value < math.inf and (value := loss(bent := newton(aim, False))) < least:
            step, least = bent, value  # the aim had left a curved valley, and this is back in it
        else:
            step, least = _backtrack(loss, step, aim, least, (0.5, 0.2, 0.05))
        if not loosened and before - least <= 0.02 * (first - least):
            break
    return base + step


def _quadratic(
    terrain: Terrain, model: Prediction, offset: Array, loosened: bool
) -> tuple[Array, Array]:
    """The gradient and Hessian of the loss, up to a factor; by reweighting, for other metrics."""
    jacobian = model.jacobian(offset)
    if terrain.bare:
        return jacobian[0], model.curvature(offset, np.ones(1))
    residuals = model.residuals(offset)
    weights = terrain.problem.weights(residuals)
    assert weights is not None
    if loosened:
        weights = np.minimum(weights, 4 * np.median(weights))
    pull = weights * residuals
    gauss_newton = (jacobian.T * weights) @ jacobian
    newton = gauss_newton + model.curvature(offset, pull)
    try:
        np.linalg.cholesky(newton)
    except np.linalg.LinAlgError:
        return pull @ jacobian, gauss_newton
    return pull @ jacobian, newton


def _backtrack(
    loss: Callable[[Array], float], step: Array, aim: Array, least: float, shares: tuple[float, ...]
) -> tuple[Array, float]:
    for share in shares:
        trial = step + share * (aim - step)
        if (value := loss(trial)) < least:
            return trial, value
    return step, least


def _without_weights(terrain: Terrain, model: Prediction, region: Region, base: Array) -> Array:
    """Minimise the metric itself by SLSQP, in coordinates that even out the residuals' slopes."""
    level, moving = model.residuals(base), region.lower < region.upper
    if not moving.any() or not level.any():
        return np.zeros(base.size)
    first = terrain.loss_of(level)
    size, axes = terrain.size(first), region.axes[moving]
    slopes = model.jacobian(base)[:, moving] * axes / np.linalg.norm(level)
    values, vectors = np.linalg.eigh(slopes.T @ slopes)
    shrink = (np.abs(values) + 0.01) ** -0.5
    to_step = np.zeros((base.size, axes.size))
    to_step[moving] = axes[:, None] * vectors * shrink

    def objective(z: Array) -> float:
        return min(terrain.loss_of(model.residuals(base + to_step @ z)) - first, 1e9 * size) / size

    def gradient(z: Array) -> Array:
        at = base + to_step @ z
        residuals, columns = model.residuals(at), 1e-7 * (model.jacobian(at) @ to_step).T
        moved = np.array([terrain.loss_of(residuals + column) for column in columns])
        slopes: Array = (moved - terrain.loss_of(residuals)) / (1e-7 * size)
        return np.where(np.isfinite(slopes), slopes, 0.0)

    normals = np.vstack([to_step[moving], -to_step[moving], region.normals @ to_step])
    room = np.concatenate([region.upper[moving], -region.lower[moving], region.room])
    near = room < np.linalg.norm(normals / shrink, axis=1)
    normals, room = normals[near], room[near]

    def limits(z: Array) -> Array:
        return np.append(room - normals @ z, 1 - (shrink * z) @ (shrink * z))

    def limit_slopes(z: Array) -> Array:
        return np.vstack([-normals, -2 * shrink**2 * z])

    terms = terrain.problem.terms
    if [term.metric_name for term in terms] == ["max-error"] and not terrain.problem.penalties:
        z = _minimax(model, base, to_step, limits, limit_slopes)
    else:
        z = _slsqp(objective, gradient, limits, limit_slopes, np.zeros(axes.size))
    aim = to_step @ z / max(1.0, float(np.linalg.norm(shrink * z)))
    return _backtrack(
        lambda step: terrain.loss_of(model.residuals(base + step)),
        np.zeros(base.size),
        np.clip(aim, region.lower, region.upper),
        first,
        (1.0, 0.5, 0.2, 0.05),
    )[0]


def _minimax(
    model: Prediction,
    base: Array,
    to_step: Array,
    limits: Callable[[Array], Array],
    limit_slopes: Callable[[Array], Array],
) -> Array:
    """The largest error has corners; the least t with -t <= residuals <= t has none."""
    sizes = np.abs(model.residuals(base))
    worst, largest = np.argsort(-sizes)[: 100 + 10 * base.size], sizes.max()

    def all_limits(x: Array) -> Array:
        errors = model.residuals(base + to_step @ x[:-1])[worst] / largest
        return np.concatenate([x[-1] - errors, x[-1] + errors, limits(x[:-1])])

    def all_slopes(x: Array) -> Array:
        slopes = model.jacobian(base + to_step @ x[:-1])[worst] @ to_step / largest
        rows = np.vstack([-slopes, slopes, limit_slopes(x[:-1])])
        return np.column_stack([rows, np.arange(len(rows)) < 2 * worst.size])

    last = np.append(np.zeros(to_step.shape[1]), 1.0)
    return _slsqp(lambda x: x[-1], lambda _: last.copy(), all_limits, all_slopes, last)[:-1]


def _slsqp(
    objective: Callable[[Array], Any],
    gradient: Callable[[Array], Array],
    limits: Callable[[Array], Array],
    limit_slopes: Callable[[Array], Array],
    start: Array,
) -> Array:
    from scipy.optimize import minimize

    with np.errstate(all="ignore"):
        found: Array = minimize(
            objective,
            start,
            jac=gradient,
            method="SLSQP",
            constraints={"type": "ineq", "fun": limits, "jac": limit_slopes},
            options={"maxiter": _SQP_STEPS, "ftol": 1e-8},
        ).x
    return found if np.isfinite(found).all() else start
