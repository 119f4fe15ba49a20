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
    within its sampling error. `level` counts the doublings; `loss` is predicted at the `centre`.
    """

    def __init__(
        self, objective: ScaledObjective, rng: Generator, start: EvaluatedPoint, sigma: float
    ) -> None:
        self._objective, self._rng = objective, rng
        self._free = ~objective.cube.choice & (objective.cube.low < objective.cube.high)
        self._covariance = sigma**2 * np.eye(self._free.sum())
        self._sigma_limit, self._noise_variance = max(sigma, const.MIN_SIGMA_LIMIT), math.nan
        self._members: list[EvaluatedPoint] = []
        self._generations = 0  # at this level
        self.centre, self.loss, self.level = start.unit.copy(), start.loss, 0
        self.best = start

    def iterate(self, workers: int) -> None:
        """One generation of at least `workers` runs, and one step."""
        n = self._free.sum()
        count = max(int((n + const.EXTRA_MEMBERS) * 2**self.level), workers - 2)
        self._members = self._members[-2 * count :] + self._sample(count)
        self._generations += 1
        if len(self._members) < n + const.MIN_EXTRA_POINTS or not n:
            self._covariance /= 2
            self.level += self._generations > const.MAX_FAILED_GENERATIONS
            return
        model, variance = self._regress()
        step = self._step(model)
        change = float(np.sum((model.coefficients @ step) ** 2))
        self.loss = self._objective.loss_of(model.residuals(step))
        self._adapt_covariance(model.coefficients, change, variance)
        limit = const.MAX_GENERATIONS >> min(self.level, const.MAX_HALVINGS)
        if change < variance * step.size / len(self._members) or self._generations > limit:
            self.level, self._generations = self.level + 1, 0

    def replicate(self, count: int) -> list[EvaluatedPoint]:
        """Run the centre several times."""
        cube, stochastic = self._objective.cube, self._objective.problem.stochastic
        jitter = 0 if stochastic else const.JITTER * ~cube.discrete
        draws = self._rng.normal(size=(count, self.centre.size))
        return self._evaluate(self.centre + jitter * draws)

    def _sample(self, count: int) -> list[EvaluatedPoint]:
        """Two replicates of the centre, which estimate the noise, and `count` members."""
        cube, rng, free = self._objective.cube, self._rng, self._free
        variances, vectors = np.linalg.eigh(self._covariance)
        offsets = np.zeros((count + 2, free.size))
        draws = rng.normal(size=(count, variances.size))
        offsets[2:, free] = draws * np.abs(variances) ** 0.5 @ vectors.T
        dither = const.DITHER * cube.resolution(cube.point(self.centre)) * free
        offsets[2:] += dither * rng.normal(size=(count, free.size))
        if not self._objective.problem.stochastic:
            offsets[:2] = const.JITTER * ~cube.discrete * rng.normal(size=(2, free.size))
        runs = self._evaluate(self.centre + offsets)
        if runs[0].ok and runs[1].ok:
            new, old = (
                float(np.sum((runs[0].residuals - runs[1].residuals) ** 2)) / 2,
                self._noise_variance,
            )
            self._noise_variance = new if math.isnan(old) else (old + new) / 2
        elif not runs[0].ok and not runs[1].ok:
            self.centre = (self.centre + self.best.unit) / 2
        return [run for run in runs if run.ok]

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
        region = TrustRegion(
            (1 + math.sqrt(free.sum())) * np.sqrt(self._covariance.diagonal()),
            const.FRACTION_TO_BOUNDARY * np.minimum(cube.low - self.centre, 0.0)[free],
            const.FRACTION_TO_BOUNDARY * np.maximum(cube.high - self.centre, 0.0)[free],
            normals[:, free],
            const.FRACTION_TO_BOUNDARY * np.maximum(slack, 0.0),
        )
        step = minimise_model(objective, model, region, np.zeros(free.sum()))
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
            self._sigma_limit *= const.SIGMA_DECREASE
        signal = max(noise / math.sqrt(len(self._members)), change / (2 * jacobian.shape[1]))
        eigenvalues, vectors = np.linalg.eigh(jacobian.T @ jacobian)
        variances = 1 / (np.abs(eigenvalues) / (signal + 1e-200) + self._sigma_limit**-2)
        update = const.LEARNING_RATE * (vectors * variances) @ vectors.T
        self._covariance = const.MEMORY * self._covariance + update
