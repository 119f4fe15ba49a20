"""The trust-region subproblem: minimise g'p + p'Hp/2 subject to |p| <= radius, and to A p <= b.

Moré and Sorensen (1983), "Computing a trust region step". SciPy's solvers of it are private, and
take no linear constraints.
"""

import math
from dataclasses import dataclass

import numpy as np

from calibrant.series import Array

# Heuristic constants, for a unit ball and a gradient whose largest entry is 1.
_BOUNDARY_TOLERANCE = 0.01  # relative excess of |p| over the radius; Moré and Sorensen's sigma_1
_MAX_NEWTON_ITERATIONS = 30
_MIN_DAMPING = 1e-9  # also at least 1e-15 of the largest eigenvalue
_MIN_CONSTRAINED_DAMPING = 1e3  # as a multiple of the unconstrained minimum
_DAMPING_BRACKET = 1.2  # bisection ends at this ratio of the upper to the lower damping
_MAX_DAMPING_DECREASE = 10  # factor, in one bisection
_MIN_SQUARED_NORM, _MAX_SQUARED_NORM = 0.8, 1.1  # a constrained step counts as on the boundary


@dataclass(frozen=True)
class TrustRegion:
    """The steps p with |p / axes| <= 1, `lower` <= p <= `upper` and `normals` @ p <= `slack`."""

    axes: Array
    lower: Array
    upper: Array
    normals: Array
    slack: Array

    def minimise(self, gradient: Array, hessian: Array) -> Array:
        """The step that minimises g'p + p'Hp/2. An indefinite H is shifted to be semidefinite."""
        step = np.zeros(gradient.size)
        free = self.lower < self.upper
        if not self.slack.size:
            # A variable on an active bound would only spoil the scaling of the others.
            free &= np.where(gradient > 0, self.lower < 0, (self.upper > 0) | (gradient == 0))
        axes, lower, upper, normals = self.axes, self.lower, self.upper, self.normals
        if not free.all():
            axes, lower, upper, normals = axes[free], lower[free], upper[free], normals[:, free]
            gradient, hessian = gradient[free], hessian[free][:, free]
        gradient, hessian = gradient * axes, hessian * (axes[:, None] * axes)
        norm = np.abs(gradient).max(initial=0.0)
        if not (0 < norm < math.inf and np.abs(hessian).max() < 1e60 * float(norm)):
            return step
        identity = np.eye(axes.size)
        normals = np.concatenate([identity, -identity, normals * axes])
        slack = np.concatenate([upper / axes, -lower / axes, self.slack])
        cuts = slack < np.sqrt((normals * normals).sum(axis=1))  # the others miss the ball
        step[free] = axes * _in_ball(gradient / norm, hessian / norm, normals[cuts], slack[cuts])
        return step.clip(self.lower, self.upper)


def damped_step(
    gradient: Array,
    eigenvalues: Array,
    radius: float,
    damping: float = 0.0,
    tolerance: float = _BOUNDARY_TOLERANCE,
) -> tuple[Array, float]:
    """Solve the subproblem for a diagonal H; return p = -g / (eigenvalues + lambda), and lambda.

    Newton's method on the secular equation 1/|p| = 1/radius, from a lower bound `damping` on
    lambda that makes H + lambda I positive definite.
    """
    for _ in range(_MAX_NEWTON_ITERATIONS):
        step = -gradient / (eigenvalues + damping)
        norm = math.sqrt(step @ step)
        if norm < (1 + tolerance) * radius:
            break
        damping += (norm / radius - 1) * norm**2 / float(step @ (step / (eigenvalues + damping)))
    return step, damping


def _in_ball(gradient: Array, hessian: Array, normals: Array, slack: Array) -> Array:
    """Solve the subproblem in the unit ball, by way of the Hessian's eigenbasis."""
    eigenvalues, vectors = np.linalg.eigh(hessian)
    gradient, normals = gradient @ vectors, normals @ vectors
    eigenvalues += max(0.0, -eigenvalues[0])
    floor = 1e-15 * eigenvalues[-1] + _MIN_DAMPING
    lower_bound = max(floor, float((np.abs(gradient) - eigenvalues).max()))
    step, damping = damped_step(gradient, eigenvalues, 1.0, lower_bound)
    if (normals @ step > slack).any():
        floor *= _MIN_CONSTRAINED_DAMPING
        step = _constrained_step(gradient, eigenvalues, normals, slack, damping, floor)
    rotated: Array = vectors @ step / max(1.0, math.sqrt(step @ step))
    return rotated


def _constrained_step(
    gradient: Array, eigenvalues: Array, normals: Array, slack: Array, damping: float, floor: float
) -> Array:
    """Active constraints shorten the step, so less damping may do: bisect on its logarithm."""
    low, high = floor, max(damping, floor)
    step = least_distance(gradient, eigenvalues + high, normals, slack)
    middle = low
    while high > _DAMPING_BRACKET * low and step @ step < _MIN_SQUARED_NORM:
        longer = least_distance(gradient, eigenvalues + middle, normals, slack)
        if longer @ longer <= _MAX_SQUARED_NORM:
            step, high = longer, middle
        else:
            low = middle
        middle = max(math.sqrt(low * high), high / _MAX_DAMPING_DECREASE)
    return step


def least_distance(gradient: Array, diagonal: Array, normals: Array, slack: Array) -> Array:
    """Minimise g'p + p' diag(d) p/2 subject to `normals` @ p <= `slack`; zero if infeasible.

    Least distance programming, by non-negative least squares on the dual (Lawson and Hanson 1974,
    chapter 23).
    """
    from scipy.optimize import nnls

    unconstrained, root = -gradient / diagonal, diagonal**-0.5
    rows = normals * root
    norms = np.linalg.norm(rows, axis=1) + 1e-100
    violation = (normals @ unconstrained - slack) / norms
    if (worst := violation.max()) <= 0:
        return unconstrained
    matrix = np.vstack([-rows.T / norms, np.maximum(violation, -1e12 * worst) / worst])
    target = np.append(np.zeros(gradient.size), 1.0)
    try:
        residual = matrix @ nnls(matrix, target)[0] - target
    except (RuntimeError, ValueError):
        return np.zeros(gradient.size)
    if residual[-1] > -1e-14:  # the constraints are inconsistent
        return np.zeros(gradient.size)
    step: Array = unconstrained - root * worst * residual[:-1] / residual[-1]
    return step
