"""The Jacobian of the residuals: measured in full or along some directions, and updated."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator
from scipy import sparse

from calibrant.methods.optimise._gauss_newton import constants
from calibrant.methods.optimise._gauss_newton.misfit import Iterate, Misfit
from calibrant.series import Array


class Jacobian:
    """`matrix` is the best estimate, secant updates included. `measured` is the last full one.

    `extra` is that of the groups that regularise, which is sparse. `steps` are the differences
    behind `measured`: 0 where no run succeeded. `noise` is the norm of the noise in one run's
    residuals, times `row_scale`.
    """

    def __init__(self, misfit: Misfit, start: Iterate, rng: Generator) -> None:
        self._misfit, self._rng = misfit, rng
        self.matrix = np.zeros((start.residuals.size, start.x.size))
        self.measured: Array | None = None
        self.extra = sparse.csc_array((start.extra.size, start.x.size))
        self.steps = np.zeros(start.x.size)
        self.row_scale = np.sqrt(misfit.fixed_weights)
        self.noise, self.difference = 0.0, constants.NOISE_SPACING
        problem = misfit.problem
        self._given = np.zeros(start.x.size)
        for name, where in problem.slices.items():
            self._given[where] = problem.parameters[name].step or 0.0

    def choose_difference(self, at: Iterate) -> None:
        """Balance noise against truncation; after Moré and Wild (2012).

        Curvature passes for noise on too long a line, but falls fast as the line is shortened.
        """
        spacing, factor = constants.NOISE_SPACING, constants.SPACING_FACTOR
        if found := self._noise_and_slope(at, spacing):
            while _balanced(*found) > spacing / factor > constants.MIN_DIFFERENCE:
                spacing /= factor
                finer = self._noise_and_slope(at, spacing)
                if not finer or finer[0] > constants.CURVATURE_FALL * found[0]:
                    break
                found = finer
        elif not (found := self._noise_and_slope(at, spacing * factor, may_repeat=True)):
            return
        self.noise, self.difference = found[0], _balanced(*found)

    def measure(self, at: Iterate) -> None:
        """Forward differences: backwards where a run fails, and longer where nothing shows."""
        misfit, size = self._misfit, at.x.size
        scale, given = misfit.scale(at.x), self._given > 0
        own = misfit.prior.transform(at.run.point + self._given) - at.x
        steps = np.where(given, own, self.difference * scale)
        # Where the scale was guessed from the value, the step may have been far too short.
        longest = np.where(given, 0.0, self.difference * misfit.prior.sd)
        matrix, taken = np.zeros_like(self.matrix), np.zeros(size)
        extra = [sparse.csc_array((at.extra.size, 1))] * size
        flipped, pending = np.zeros(size, dtype=bool), list(range(size))
        for _ in range(constants.MAX_ATTEMPTS):
            steps = self._within_bounds(at, steps)
            retry = []
            runs = misfit.evaluate(_along_axes(at.x, pending, steps), at)
            for j, run in zip(pending, runs, strict=True):
                if run is None:
                    if not (flipped[j] or taken[j]):
                        steps[j], flipped[j] = -steps[j], True
                        retry.append(j)
                    continue
                change, dx = run.residuals - at.residuals, run.x[j] - at.x[j]
                if dx:
                    matrix[:, j], taken[j] = change / dx, dx
                    if at.extra.size:
                        extra[j] = sparse.csc_array((run.extra - at.extra)[:, None] / dx)
                signal = np.linalg.norm(self.row_scale * change)
                is_faint = signal <= constants.MIN_SIGNAL * self.noise
                if not dx or (is_faint and constants.LENGTHENING * abs(dx) <= longest[j]):
                    steps[j] *= constants.LENGTHENING
                    retry.append(j)
            pending = retry
        self.matrix, self.measured, self.steps = matrix.copy(), matrix, taken
        if at.extra.size:
            self.extra = sparse.hstack(extra, format="csc")

    def measure_along(self, at: Iterate, duals: Array) -> None:
        """Measure the derivatives along C g for each column g, where C is the prior covariance.

        The update is of least change in that metric, so steps stay within what was measured.
        """
        misfit, scale = self._misfit, self._misfit.scale(at.x)
        directions = misfit.prior.with_sd(scale).times(duals)
        directions *= self.difference / np.linalg.norm(directions / scale[:, None], axis=0)
        runs = misfit.evaluate((at.x + each for each in directions.T), at)
        found = [(k, r.x - at.x, r.residuals - at.residuals) for k, r in enumerate(runs) if r]
        if found:
            ok, steps, changes = (np.array(each) for each in zip(*found, strict=True))
            errors, own = changes.T - self.matrix @ steps.T, duals[:, ok].T
            self.matrix += errors @ (np.linalg.pinv(own @ steps.T, rcond=1e-10) @ own)

    def update(self, at: Iterate, other: Iterate, scale: Array) -> None:
        """Broyden's (1965) rank-one update."""
        step = other.x - at.x
        dual = step / scale**2
        if step.any():
            error = other.residuals - at.residuals - self.matrix @ step
            self.matrix += np.outer(error, dual / (dual @ step))

    def holds(self, at: Iterate) -> bool:
        """Test `measured` here, by one run in a random direction. If it holds, go back to it."""
        if self.measured is None:
            return False
        [run] = self._misfit.evaluate([at.x + self._direction(at, self.difference)], at)
        if run is None or not (step := run.x - at.x).any():
            return False
        change = np.append(self.row_scale * (run.residuals - at.residuals), run.extra - at.extra)
        predicted = np.append(self.row_scale * (self.measured @ step), self.extra @ step)
        noise = constants.NOISE_MARGIN * self.noise * math.sqrt(step.size + 1)
        error = np.linalg.norm(change - predicted)
        if error > constants.LINEAR_TOLERANCE * np.linalg.norm(change) + noise:
            return False
        np.copyto(self.matrix, self.measured)
        return True

    def _noise_and_slope(
        self, at: Iterate, spacing: float, *, may_repeat: bool = False
    ) -> tuple[float, float] | None:
        """From runs along a line, less a polynomial. None if one fails, or if outputs repeat."""
        count, terms = constants.NOISE_POINTS, constants.NOISE_DEGREE + 1
        line = self._direction(at, spacing * count)
        runs = self._misfit.evaluate((at.x + line * k / count for k in range(1, count + 1)), at)
        changes = [self.row_scale * (run.residuals - at.residuals) for run in [at, *runs] if run]
        if len(changes) <= count or not (may_repeat or np.diff(changes, axis=0).any(axis=1).all()):
            return None
        basis = np.linalg.qr(np.vander(np.arange(count + 1.0), terms), mode="complete")[0]
        contrasts = basis[:, terms:].T @ np.array(changes)
        # Along a random direction, the slope is the root mean square of the columns' norms.
        slope = np.linalg.norm(changes[-1]) / np.linalg.norm(line / self._misfit.scale(at.x))
        return float(np.linalg.norm(contrasts)) / math.sqrt(len(contrasts)), float(slope)

    def _direction(self, at: Iterate, length: float) -> Array:
        signs = self._rng.choice([-1.0, 1.0], at.x.size)
        return self._within_bounds(at, length * signs * self._misfit.scale(at.x))

    def _within_bounds(self, at: Iterate, steps: Array) -> Array:
        """Each step; or, where it would leave the bounds, one to the side with more room."""
        below, above = at.x - self._misfit.lower, self._misfit.upper - at.x
        inward = np.clip(np.where(above > below, 1, -1) * np.abs(steps), -below, above)
        return np.where((steps > above) | (-steps > below), inward, steps)


def _balanced(noise: float, slope: float) -> float:
    """The difference of least error, if the curvature is about the slope."""
    best = 2 * math.sqrt(noise / slope) if slope else math.inf
    return min(max(best, constants.MIN_DIFFERENCE), constants.MAX_DIFFERENCE)


def _along_axes(x: Array, indices: list[int], steps: Array) -> Iterator[Array]:
    for j in indices:
        moved = x.copy()
        moved[j] += steps[j]
        yield moved
