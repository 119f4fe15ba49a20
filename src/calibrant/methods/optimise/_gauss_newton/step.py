"""A trial step within the bounds, by an active-set iteration on the linearised problem."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calibrant.methods.optimise._gauss_newton import constants
from calibrant.methods.optimise._gauss_newton.misfit import Iterate, Misfit
from calibrant.methods.optimise._gauss_newton.regularisers import Regulariser
from calibrant.methods.optimise._gauss_newton.subproblem import Subproblem
from calibrant.methods.optimise._gauss_newton.weight import choose_weight
from calibrant.series import Array


@dataclass(frozen=True, eq=False)
class DampedStep:
    """A step to `x`, and the reduction in the objective that is `predicted` under its `weight`."""

    x: Array
    length: float
    weight: float
    predicted: float


class Linearisation:
    """The problem around `centre`. The last step's `weight` says which bounds are active.

    If it is `exact`, no Krylov subspace may stand in, whatever the size.
    """

    def __init__(
        self,
        misfit: Misfit,
        regulariser: Regulariser,
        jacobian: Array,
        centre: Iterate,
        scale: Array,
        weight: float,
        *,
        exact: bool,
    ) -> None:
        self._misfit, self._regulariser = misfit, regulariser
        self._jacobian, self._centre = jacobian, centre
        self._exact = exact or bool(misfit.options and misfit.options.truncates)
        self._weights, self._scale = misfit.weights(centre.residuals), scale
        pulls = misfit.options and misfit.options.is_tikhonov
        self._rho = regulariser.residuals(centre) if pulls else None
        self._offset = regulariser.offset(centre) if pulls else None
        side = (centre.x >= misfit.upper) * 1.0 - (centre.x <= misfit.lower)
        on_bound = np.flatnonzero(side)
        gradient = (self._weights * centre.residuals) @ jacobian[:, on_bound]
        if weight:
            gradient += weight * regulariser.gradient(centre, on_bound)
        self._held = np.zeros(side.size, dtype=bool)
        self._held[on_bound] = side[on_bound] * gradient < 0
        self._first = self._subproblem(self._weights, self._held, np.zeros(side.size))

    def step(self, radius: float, fixed_weight: float = 0.0) -> DampedStep:
        """Solve again with the bounds that the step crosses, and the limits that it breaks."""
        misfit, centre = self._misfit, self._centre
        weights, held, (shift, subproblem) = self._weights, self._held, self._first
        for remaining in reversed(range(constants.ACTIVE_SET_ROUNDS)):
            current = float(self._weights @ centre.residuals**2)
            weight = fixed_weight or choose_weight(misfit, subproblem, current)
            free = shift + subproblem.step(weight, self._scale, radius)
            x = np.clip(centre.x + free, misfit.lower, misfit.upper)
            crossed = ~held & (x != centre.x + free)
            residuals = centre.residuals + self._jacobian @ (x - centre.x)
            broken = np.where(weights > 0, weights, misfit.weights(residuals))
            if not remaining or not (crossed.any() or (broken != weights).any()):
                break
            weights, held = broken, held | crossed
            shift, subproblem = self._subproblem(weights, held, x - centre.x)
        predicted = centre.misfit - misfit.of(residuals)
        if self._rho is not None:
            moved = self._regulariser.root(x - centre.x)
            predicted -= weight * float(moved @ (2 * self._rho + moved))
        return DampedStep(x, float(np.linalg.norm((x - centre.x) / self._scale)), weight, predicted)

    def _subproblem(
        self, weights: Array, held: NDArray[np.bool_], moves: Array
    ) -> tuple[Array, Subproblem]:
        space, rows = self._regulariser.holding(np.flatnonzero(held)), np.flatnonzero(weights)
        shift, roots = space.least_step(moves[held]), np.sqrt(weights[rows])
        matrix = self._jacobian[rows]
        matrix *= roots[:, None]
        subproblem = Subproblem(
            matrix,
            roots * self._centre.residuals[rows] + matrix @ shift,
            space,
            self._rho,
            self._offset,
            exact=self._exact or min(matrix.shape) <= constants.MAX_DIRECT_RANK,
        )
        if options := self._misfit.options:
            subproblem.truncate(options.singular_values, options.cutoff)
        return shift, subproblem
