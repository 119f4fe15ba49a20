"""The trial step: the model's minimiser, made feasible and rounded where it must be integer."""

from dataclasses import dataclass, replace

import numpy as np

from calibrant.methods.optimise._objective.constraints import (
    linearise_constraints,
    restore_feasibility,
    separating_hyperplane,
)
from calibrant.methods.optimise._trust_region import constants as const
from calibrant.methods.optimise._trust_region.interpolation_set import InterpolationSet
from calibrant.methods.optimise._trust_region.residual_models import InterpolationModel
from calibrant.methods.optimise._trust_region.subproblem import minimise_model
from calibrant.numerics.trust_region import TrustRegion
from calibrant.series import Array


@dataclass(frozen=True)
class TrialStep:
    """A step to `unit`, with its predicted `reduction` and `residuals`.

    It is `blocked` if a curved constraint undid it.
    """

    unit: Array
    length: float
    reduction: float
    residuals: Array
    blocked: bool = False


def trial_step(
    points: InterpolationSet, model: InterpolationModel, radius: float, failures: list[Array]
) -> TrialStep:
    """The best step within this radius that keeps clear of the failed points."""
    objective, centre, free = points.objective, points.centre, points.free
    cube, model_scale = objective.cube, points.model_scale[free]

    def unit_of(offset: Array) -> Array:
        unit = centre.unit.copy()
        unit[free] += offset * model_scale
        return np.clip(unit, cube.low, cube.high)

    def offset_of(unit: Array) -> Array:
        return (unit - centre.unit)[free] / model_scale

    region = _trust_region(points, radius, failures)
    offset = minimise_model(objective, model, region, np.zeros(model_scale.size))
    # Relax and fix: integers are rounded in groups, the coarsest first, and the rest solved again.
    integers = np.flatnonzero(cube.discrete[free]).tolist()
    if integers:
        coarseness = (cube.resolution(centre.point) * points.sensitivity)[free]
        integers.sort(key=lambda i: -coarseness[i])
    passes = min(len(integers), const.ROUNDING_PASSES)
    for group in np.array_split(integers, passes) if integers else ():
        offset[group] = offset_of(cube.rounded(unit_of(offset)))[group]
        region.lower[group] = region.upper[group] = offset[group]
        recentred = replace(
            region,
            axes=region.axes / 2,
            lower=np.minimum(region.lower - offset, 0.0),
            upper=np.maximum(region.upper - offset, 0.0),
            slack=region.slack - region.normals @ offset,
        )
        offset = minimise_model(objective, model, recentred, offset)
    unit = unit_of(offset)
    residuals = model.residuals(offset_of(unit))
    linearised = feasible = centre.loss - objective.loss_of(residuals)
    if objective.problem.constraints and not objective.is_feasible(unit):
        restored = restore_feasibility(objective, unit, points.scale * (free & ~cube.discrete))
        unit = centre.unit if restored is None else restored
        residuals = model.residuals(offset_of(unit))
        feasible = centre.loss - objective.loss_of(residuals)
    length = float(np.linalg.norm((unit - centre.unit) / points.scale))
    blocked = feasible < const.BLOCKED_REDUCTION * linearised and linearised > 0
    return TrialStep(unit, length, feasible, residuals, blocked)


def _step_bounds(points: InterpolationSet) -> tuple[Array, Array]:
    """How far each coordinate may move down and up, by a fraction-to-the-boundary rule.

    On a bound, one parameter often hides the effect of others. With relative scaling zero counts
    as a boundary too, as the start's signs are likely to be right.
    """
    cube, x = points.objective.cube, points.centre.unit
    slack = np.maximum([x - cube.low, cube.high - x], 0.0)
    may_reach = (slack < const.AT_BOUND * points.scale) | cube.discrete
    down, up = slack * np.where(may_reach, 1.0, const.FRACTION_TO_BOUND)
    if points.relative and not points.is_linear:
        signed = (cube.low < 0) & (cube.high > 0) & ~cube.discrete
        signed &= np.abs(x) > const.AT_ZERO * points.extent
        down = np.where(signed & (x > 0), np.minimum(down, const.FRACTION_TO_ZERO * x), down)
        up = np.where(signed & (x < 0), np.minimum(up, -const.FRACTION_TO_ZERO * x), up)
    return down, up


def _trust_region(points: InterpolationSet, radius: float, failures: list[Array]) -> TrustRegion:
    """In the model's variables, with the bounds and the linearised and hidden constraints."""
    x, free, model_scale = points.centre.unit, points.free, points.model_scale
    down, up = _step_bounds(points)
    normals, slack = linearise_constraints(points.objective, x, free)
    if failures:
        axes = radius * points.scale
        failed = (np.array(failures) - x) / axes
        good = (np.array([x, *(run.unit for run in points.evaluated.values())]) - x) / axes
        failed, good = (p[np.linalg.norm(p, axis=1) < const.FAILURE_RANGE] for p in (failed, good))
        if len(failed):
            normal, distance = separating_hyperplane(failed, good)
            normals, slack = np.vstack([normals, normal / axes]), np.append(slack, distance)
    return TrustRegion(
        (radius * points.scale / model_scale)[free],
        (-down / model_scale)[free],
        (up / model_scale)[free],
        (normals * model_scale)[:, free],
        const.FRACTION_TO_CONSTRAINT * np.maximum(slack, 0.0),
    )
