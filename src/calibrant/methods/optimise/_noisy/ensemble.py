"""The local solver for noisy residuals: Gauss-Newton on a regression through an ensemble."""

import math

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._noisy import constants as const
from calibrant.methods.optimise._objective.constraints import (
    linearise_constraints,
    restore_feasibility,
)
from calibrant.methods.optimise._objective.objective import EvaluatedPoint, ScaledObjective, loss_at
from calibrant.methods.optimise._trust_region.residual_models import LinearModel
from calibrant.methods.optimise._trust_region.subproblem import minimise_model
from calibrant.numerics.trust_region import TrustRegion
from calibrant.series import Array


class EnsembleGaussNewton:
    """Ensemble Gauss-Newton, akin to ensemble Kalman inversion (Iglesias et al. 2013).

    Each generation is drawn from a normal distribution, whose covariance adapts so that every
    direction changes the residuals by about the noise. The ensemble doubles whenever the step is
    within its sampling error. `level` counts the doublings; `loss` is as last assessed.
    """

    def __init__(
        self,
        objective: ScaledObjective,
        rng: Generator,
        start: EvaluatedPoint,
        extent: Array,
        jacobian: Array,
    ) -> None:
        """`extent` has the plausible range of each coordinate, and `jacobian` is a rough one."""
        self._objective, self._rng = objective, rng
        self._free = ~objective.cube.choice & (objective.cube.low < objective.cube.high)
        self._limits, self._noise_variance = const.SIGMA_LIMIT * extent[self._free], math.nan
        self._covariance = self._shape(jacobian[:, self._free], objective.noise.residuals**2)
        self._members: list[EvaluatedPoint] = []
        self._generations = 0  # at this level
        self._accepted = start.unit, math.inf  # the last centre that was run, and its loss
        self._gain, self._last_step = 1.0, np.zeros(self._limits.size)
        self._predicted = start.residuals
        self.centre, self.loss, self.level = start.unit.copy(), start.loss, 0
        self.best, self.loss_noise = start, objective.noise.loss

    @property
    def point(self) -> Array:
        """The accepted centre in the parameters' own units; the best run's if it is infeasible."""
        objective, centre = self._objective, self._objective.cube.rounded(self._accepted[0])
        return objective.cube.point(centre) if objective.is_feasible(centre) else self.best.point

    def iterate(self, workers: int) -> None:
        """One generation of at least `workers` runs, and one step."""
        n = self._free.sum()
        count = max(int((n + const.EXTRA_MEMBERS) * 2**self.level), workers)
        self._members = self._members[-2 * count :] + self._accept_centre()
        runs = self._evaluate(self.centre + self._offsets(0, count))
        self._members += [run for run in runs if run.ok]
        self._generations += 1
        if len(self._members) < n + const.MIN_EXTRA_POINTS or not n:
            self._covariance /= 2
            self.level += self._generations > const.MAX_FAILED_GENERATIONS
            return
        model, variance = self._regress()
        step = self._step(model)
        change = float(np.sum((model.coefficients @ step) ** 2))
        self._predicted = model.residuals(step)
        self._adapt_covariance(model.coefficients, change, variance)
        limit = const.MAX_GENERATIONS >> min(self.level, const.MAX_HALVINGS)
        if change < variance * step.size / len(self._members) or self._generations > limit:
            self.level, self._generations = self.level + 1, 0

    def assess(self, count: int) -> None:
        """Estimate the loss of the mean residuals at the centre, by replicates and regression."""
        stepped, runs = self.centre, self._accept_centre()
        runs += [run for run in self._evaluate(self.centre + self._offsets(count, 0)) if run.ok]
        mean = np.mean([run.residuals for run in runs] or [np.array(math.inf)], axis=0)
        estimate = (mean + self._predicted) / 2 if self.centre is stepped else mean
        self.loss = self._objective.loss_of(estimate) if runs else math.inf

    def _offsets(self, replicates: int, members: int) -> Array:
        """Of so many replicates of the centre, and then so many members."""
        cube, rng, free = self._objective.cube, self._rng, self._free
        variances, vectors = np.linalg.eigh(self._covariance)
        offsets = np.zeros((replicates + members, free.size))
        draws = rng.normal(size=(len(offsets), variances.size))
        offsets[:, free] = draws * np.abs(variances) ** 0.5 @ vectors.T
        jitter = 0.0 if self._objective.problem.stochastic else const.JITTER
        offsets[:replicates] *= jitter * ~cube.discrete
        dither = const.DITHER * cube.resolution(cube.point(self.centre)) * free
        offsets[replicates:] += dither * rng.normal(size=(members, free.size))
        return offsets

    def _accept_centre(self) -> list[EvaluatedPoint]:
        """Replicate the centre, and backtrack while it is clearly worse than the last one."""
        last, last_loss = self._accepted
        for _ in range(const.MAX_BACKTRACKS):
            runs = [run for run in self._evaluate(self.centre + self._offsets(2, 0)) if run.ok]
            loss = float(np.mean([run.loss for run in runs] or [math.inf]))
            if loss <= last_loss + const.REJECTION * self.loss_noise:
                break
            self.centre = last + const.BACKTRACK * (self.centre - last)
            self._limits *= const.SIGMA_DECREASE
            self._covariance *= const.SIGMA_DECREASE**2
        else:
            self.centre, self._accepted = last, (last, math.inf)  # its loss may have been lucky
            return []
        self._accepted = self.centre, min(loss, (loss + last_loss) / 2)
        if len(runs) == 2 and runs[0].number != runs[1].number:  # rounding may have made them one
            new, old = (
                np.sum((runs[0].residuals - runs[1].residuals) ** 2) / 2,
                self._noise_variance,
            )
            self._noise_variance = float(new if math.isnan(old) else (old + new) / 2)
        return runs

    def _evaluate(self, units: Array) -> list[EvaluatedPoint]:
        cube = self._objective.cube
        runs = self._objective.evaluate(np.clip(units, cube.low, cube.high))
        self.best = min([self.best, *runs], key=loss_at)
        return runs

    def _regress(self) -> tuple[LinearModel, float]:
        """Locally weighted linear regression of the residuals, and its residual variance."""
        offsets = np.array([(run.unit - self.centre)[self._free] for run in self._members])
        residuals = np.array([run.residuals for run in self._members])
        m, n = offsets.shape
        resolution = self._objective.cube.resolution(self.best.point)[self._free]
        precision = np.linalg.inv(self._covariance + np.diag(resolution**2 + 1e-18))
        distances = ((offsets @ precision) * offsets).sum(axis=1) / n
        weights = 1 / (1 + distances[:, None] / const.WEIGHT_DISTANCE)
        design = weights * np.column_stack([np.ones(m), offsets])
        fitted = np.linalg.lstsq(design, weights * residuals, rcond=1e-10)[0]
        sum_of_squares = float(np.sum((weights * residuals - design @ fitted) ** 2))
        degrees_of_freedom = float(np.sum(weights**2)) * (1 - (n + 1) / m)
        return LinearModel(fitted[0], fitted[1:].T), sum_of_squares / degrees_of_freedom

    def _step(self, model: LinearModel) -> Array:
        """Move the centre to the model's minimiser, in a trust region that covers the ensemble."""
        objective, cube, free = self._objective, self._objective.cube, self._free
        normals, slack = linearise_constraints(objective, self.centre, free)
        radius = (1 + math.sqrt(free.sum())) / (1 + const.STEP_DECAY * self.level)
        radius *= max(self._gain, 1.0)
        region = TrustRegion(
            radius * np.sqrt(self._covariance.diagonal()),
            const.FRACTION_TO_BOUNDARY * np.minimum(cube.low - self.centre, 0.0)[free],
            const.FRACTION_TO_BOUNDARY * np.maximum(cube.high - self.centre, 0.0)[free],
            normals[:, free],
            const.FRACTION_TO_BOUNDARY * np.maximum(slack, 0.0),
        )
        step = minimise_model(objective, model, region, np.zeros(free.sum()))
        # A reversal is noise or overshoot, and a steady course too short a step; Kesten (1958).
        turn = (model.coefficients @ step) @ (model.coefficients @ self._last_step)
        gain = self._gain * (const.GAIN_INCREASE if turn >= 0 else 0.5)
        self._gain = min(max(gain, const.MIN_GAIN_FACTOR), const.MAX_GAIN_FACTOR)
        self._last_step = step = step * min(self._gain, 1.0)
        trial = self.centre.copy()
        trial[free] += step
        feasible = restore_feasibility(objective, trial, np.where(free & ~cube.discrete, 1.0, 0.0))
        self.centre = self.centre if feasible is None else feasible
        return step

    def _adapt_covariance(self, jacobian: Array, change: float, variance: float) -> None:
        """Stay wide enough to cover the last step, and narrow until the linear model fits.

        `change` is the squared change in the residuals that the step predicts.
        """
        noise = (
            variance if math.isnan(self._noise_variance) else min(self._noise_variance, variance)
        )
        if variance > const.LACK_OF_FIT * noise + change:
            self._limits *= const.SIGMA_DECREASE
        elif variance < const.GOOD_FIT * noise:
            self._limits = np.minimum(self._limits * const.SIGMA_INCREASE, const.MAX_SIGMA)
        signal = max(noise / math.sqrt(len(self._members)), change / (2 * jacobian.shape[1]))
        update = const.LEARNING_RATE * self._shape(jacobian, signal)
        self._covariance = const.MEMORY * self._covariance + update

    def _shape(self, jacobian: Array, signal: float) -> Array:
        """The covariance whose every axis changes the residuals by this square, or less."""
        scaled = jacobian * self._limits
        eigenvalues, vectors = np.linalg.eigh(scaled.T @ scaled)
        variances = 1 / (np.abs(eigenvalues) / (signal + 1e-200) + 1)
        vectors *= self._limits[:, None]
        covariance: Array = (vectors * variances) @ vectors.T
        return covariance
