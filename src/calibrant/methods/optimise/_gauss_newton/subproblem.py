"""Minimise |b + A p|^2 + mu |rho + R p|^2 subject to |p / scale| <= radius, in a subspace.

The subspace holds the exact undamped solution for every mu, and has at most one dimension more
than A has rows. Where both sides of A are long it is a Krylov subspace instead, as in hybrid LSQR,
so that the work is linear in the size of A.
"""

import math

import numpy as np
from scipy.optimize import brentq

from calibrant.methods.optimise._gauss_newton.constants import KRYLOV_DIMENSION
from calibrant.methods.optimise._gauss_newton.regularisers import Conditioned
from calibrant.series import Array

_RANK_TOLERANCE = 1e-13  # of the largest singular value


class Subproblem:
    """In the coordinates y of `basis`: `floor` + |`data` + `values` y|^2 + mu |`pull` + y|^2.

    `values` are the singular values of A in the regulariser's metric. `rho` and `offset` are the
    regulariser's; without them there is no pull.
    """

    def __init__(
        self,
        matrix: Array,
        residuals: Array,
        space: Conditioned,
        rho: Array | None = None,
        offset: Array | None = None,
        *,
        exact: bool = True,
    ) -> None:
        regulariser = space.regulariser
        spanning = _row_space(matrix, space) if exact else _krylov(matrix, residuals, space, offset)
        if offset is not None and spanning.shape[1] < space.free.size:
            spanning = np.column_stack([spanning, space.project(offset)])
        basis = regulariser.orthonormal(spanning)
        missing = max(basis.shape[1] - len(matrix), 0)  # rows, for a square right factor
        projected = np.pad(matrix @ basis, ((0, missing), (0, 0)))
        left, values, right = np.linalg.svd(projected, full_matrices=False)
        self.basis: Array = basis @ right.T
        self.values = np.where(values > _RANK_TOLERANCE * values.max(initial=0), values, 0.0)
        self._left, self._residuals = left[: len(matrix)], residuals
        self.pull = np.zeros(values.size) if rho is None else rho @ regulariser.root(self.basis)
        self.truncate(None, None)

    def truncate(self, count: int | None, cutoff: float | None) -> None:
        """Keep at most so many singular values, and none below a share of the largest."""
        self.values[self.values.size if count is None else count :] = 0.0
        self.values[self.values < (cutoff or 0.0) * self.values.max(initial=0)] = 0.0
        self.data = (self._residuals @ self._left) * (self.values > 0)
        self.floor = float(np.sum((self._residuals - self._left @ self.data) ** 2))

    @property
    def innovation(self) -> Array:
        """The residuals along the left singular vectors, at the regulariser's own minimum."""
        return np.asarray(self.data - self.values * self.pull)

    def misfit(self, weight: float) -> float:
        """That of the undamped solution. It rises with the weight."""
        left = weight * self.innovation / (self.values**2 + weight)
        return self.floor + float(left @ left)

    def penalty(self, weight: float) -> float:
        """The regularisation term of the undamped solution, less its own minimum."""
        moved = self.values * self.innovation / (self.values**2 + weight)
        return float(moved @ moved)

    def step(self, weight: float, scale: Array, radius: float) -> Array:
        """The Levenberg-Marquardt step, by the secular equation (Moré 1978)."""
        curvature = self.values**2 + weight
        used = curvature > 0
        axes = self.basis[:, used] / np.sqrt(curvature[used])
        newton = -(self.values * self.data + weight * self.pull)[used] / np.sqrt(curvature[used])
        if np.linalg.norm(axes @ newton / scale) <= radius:
            found: Array = axes @ newton
            return found
        _, lengths, rotation = np.linalg.svd(axes / scale[:, None], full_matrices=False)
        rotated = rotation @ newton

        def excess(log_damping: float) -> float:
            shrunk = lengths * rotated / (1 + math.exp(log_damping) * lengths**2)
            return float(np.linalg.norm(shrunk)) - radius

        low, high = (-2 * math.log(lengths[0]) + span for span in (-40, 200))
        damping = math.exp(brentq(excess, low, high, xtol=1e-3) if excess(low) > 0 else low)
        return np.asarray(axes @ (rotation.T @ (rotated / (1 + damping * lengths**2))))


def _row_space(matrix: Array, space: Conditioned) -> Array:
    """Columns that span C A', or all the free coordinates if those are no more."""
    scale, free = space.regulariser.scale, space.free
    spanning = np.zeros((scale.size, min(free.size, len(matrix))))
    if free.size <= len(matrix):
        spanning[free, np.arange(free.size)] = scale[free]
        return spanning
    spanning[free] = np.linalg.qr((matrix[:, free] * scale[free]).T)[0] / scale[free, None]
    return space.project(space.regulariser.times(spanning))


def _krylov(matrix: Array, residuals: Array, space: Conditioned, offset: Array | None) -> Array:
    """Columns that span the Krylov subspace of C A'A from C A'b and the offset; block Arnoldi."""
    scale = space.regulariser.scale
    found = np.zeros((KRYLOV_DIMENSION, scale.size))
    images = [residuals] if offset is None else [residuals, matrix @ space.project(offset)]
    count = 0
    while images and count < KRYLOV_DIMENSION:
        vector = space.project(space.regulariser.times(images.pop(0) @ matrix)) / scale
        before = np.linalg.norm(vector)
        for _ in range(2):  # twice is enough (Giraud et al. 2005)
            vector -= (found[:count] @ vector) @ found[:count]
        if (norm := np.linalg.norm(vector)) > _RANK_TOLERANCE * before:
            found[count] = vector / norm
            images.append(matrix @ (found[count] * scale))
            count += 1
    return (found[:count] * scale).T
