"""Linearised constraints: the user's inequalities, and hidden ones where the model fails."""

import numpy as np

from calibrant.methods.optimise._objective.objective import ScaledObjective
from calibrant.methods.optimise._objective.unit_cube import Mask
from calibrant.numerics.finite_differences import forward_differences
from calibrant.numerics.trust_region import least_distance
from calibrant.series import Array

# Heuristic constants.
_DIFFERENCE_STEP = 1e-7  # in the cube; near the square root of a double's precision
_RESTORATION_ITERATIONS = 8
_OVERSHOOT = 0.02  # into the feasible set, as a share of the violation; doubles each iteration
_INTERCEPT_PENALTY = 1e-2  # makes the separating hyperplane's problem strictly convex


def constraint_slack(objective: ScaledObjective, unit: Array) -> Array:
    """The slack of each inequality, negative if it is violated or has no value."""
    slack = objective.problem.slacks(objective.cube.point(unit))
    return np.nan_to_num(slack, nan=-1.0, posinf=1e100, neginf=-1e100)


def linearise_constraints(
    objective: ScaledObjective, unit: Array, free: Mask
) -> tuple[Array, Array]:
    """The normals A and slack b for which a step p is feasible to first order if A p <= b."""
    if not objective.problem.constraints:
        return np.zeros((0, unit.size)), np.zeros(0)
    h = _DIFFERENCE_STEP * objective.cube.inward(unit)
    slack, differences = forward_differences(
        lambda offsets: np.array([constraint_slack(objective, each) for each in unit + offsets]),
        np.diag(h)[free],
    )
    normals = np.zeros((slack.size, unit.size))
    normals[:, free] = -differences.T / h[free]
    varying = normals.any(axis=1)
    return normals[varying], slack[varying]


def restore_feasibility(
    objective: ScaledObjective, unit: Array, axes: Array, overshoot: float = _OVERSHOOT
) -> Array | None:
    """A feasible point near `unit`, by projecting onto the linearised constraints; else None.

    Distance is measured in units of `axes`; a coordinate whose axis is zero is fixed.
    """
    cube, scaling = objective.cube, np.diag(axes)
    for _ in range(_RESTORATION_ITERATIONS):
        if objective.is_feasible(unit):
            return unit
        normals, slack = linearise_constraints(objective, unit, axes > 0)
        if not slack.size:
            return None
        norms = np.linalg.norm(normals * axes, axis=1)
        clearance = (overshoot * max(0.0, float((-slack / norms).max())) + 1e-13) * norms
        step = least_distance(
            np.zeros(unit.size),
            np.ones(unit.size),
            np.vstack([normals * axes, scaling, -scaling]),
            np.concatenate([slack - clearance, cube.high - unit, unit - cube.low]),
        )
        unit, overshoot = np.clip(unit + step * axes, cube.low, cube.high), 2 * overshoot
    return unit if objective.is_feasible(unit) else None


def separating_hyperplane(failed: Array, succeeded: Array) -> tuple[Array, Array]:
    """The maximum-margin hyperplane between failed and successful runs, if any; Vapnik (1995).

    Both are offsets from a successful run. A step to the plane bisects the gap between them.
    """
    n = failed.shape[1]
    rows = np.block(
        [[-failed, np.ones((len(failed), 1))], [succeeded, -np.ones((len(succeeded), 1))]]
    )
    plane = least_distance(
        np.zeros(n + 1), np.append(np.ones(n), _INTERCEPT_PENALTY), rows, -np.ones(len(rows))
    )
    if not (rows @ plane < 0).all():
        return np.zeros((0, n)), np.zeros(0)
    return plane[None, :-1], plane[-1:]
