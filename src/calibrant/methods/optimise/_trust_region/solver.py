"""The trust-region iteration."""

import math

import numpy as np

from calibrant.methods.optimise._objective.objective import EvaluatedPoint, ScaledObjective, loss_at
from calibrant.methods.optimise._objective.unit_cube import Mask
from calibrant.methods.optimise._trust_region import constants as const
from calibrant.methods.optimise._trust_region.interpolation_set import InterpolationSet
from calibrant.methods.optimise._trust_region.residual_models import (
    InterpolationModel,
    uncertain_coordinates,
)
from calibrant.methods.optimise._trust_region.trial_step import TrialStep, trial_step
from calibrant.series import Array


class TrustRegionSolver:
    """Derivative-free trust-region method; Conn, Scheinberg and Vicente (2009), chapter 10.

    Every run joins the interpolation set. Its geometry is improved by finite differences only
    when progress is slow, and only in the coordinates whose derivatives are uncertain.

    It makes up to `workers` runs at once, and holds the `fixed` coordinates. With `relative`,
    variables are scaled by the start's magnitudes where the bounds are wider. With `user_steps`,
    a parameter's own `step` is its finite-difference step.
    """

    def __init__(
        self,
        objective: ScaledObjective,
        start: EvaluatedPoint,
        radius: float,
        workers: int = 1,
        *,
        relative: bool = False,
        fixed: Mask | None = None,
        user_steps: bool = True,
    ) -> None:
        free = ~objective.cube.choice & (objective.cube.low < objective.cube.high)
        free = free if fixed is None else free & ~fixed
        self.points = InterpolationSet(objective, start, free, user_steps)
        if relative:
            self.points.scale_by_magnitudes()
        self.stopped, self.holds_some = False, fixed is not None
        self._objective, self.workers = objective, workers
        self._failures: list[Array] = []
        self._radius = self._sampling_radius = radius
        self._slow_steps, self._restarted = const.MAX_SLOW_STEPS, False
        self._predicted_reduction = math.inf
        self._productive_step = const.FIRST_PRODUCTIVE_STEP  # the length of the last not slow

    @property
    def centre(self) -> EvaluatedPoint:
        """The current iterate."""
        return self.points.centre

    @property
    def best(self) -> EvaluatedPoint:
        """The iterate, or a finite-difference point with a lower loss."""
        return min([self.centre, *self.points.evaluated.values()], key=loss_at)

    def recent_reduction(self, windows: float) -> float:
        """The fall in the loss over the last windows of runs; infinite until there are enough."""
        losses, n = self.points.best_losses, int(self.points.free.sum())
        runs = int(windows * max(n + 2, const.WINDOW_PER_WORKER * self.workers))
        return losses[-runs - 1] - losses[-1] if len(losses) > runs + n else math.inf

    def has_stalled(self, windows: float, tolerance: float) -> bool:
        """Whether the recent reduction is below the tolerance, and not for too large a radius."""
        threshold = tolerance * self._objective.loss_scale(self.centre.loss)
        collapsed = self._radius < self._productive_step / const.COLLAPSE_DIVISOR
        predicts_little = self._predicted_reduction < const.STALL_PREDICTION * threshold
        return self.recent_reduction(windows) < threshold and (predicts_little or collapsed)

    def solve(self, tolerance: float = const.TOLERANCE, windows: float = const.WINDOWS) -> None:
        """Iterate until it stops or stalls."""
        while not (self.stopped or self.has_stalled(windows, const.STALL_TOLERANCES * tolerance)):
            self.iterate(tolerance)
            if any(self.has_stalled(k * windows, each) for k, each in const.LONG_STALLS):
                break

    def is_stationary(self) -> bool:
        """Whether the model predicts no reduction, even in a region that has not shrunk."""
        objective = self._objective
        if not self.points.free.any() or objective.is_exact(self.centre):
            return True
        model = self.points.fit(self._sampling_radius)
        predicted = trial_step(self.points, model, const.STATIONARY_RADIUS, []).reduction
        # In a scalar objective, a kink cannot be told from rounding.
        noise = 0.0 if objective.is_scalar else const.STATIONARY_NOISE * objective.noise.loss
        scale = objective.loss_scale(self.centre.loss)
        return predicted < max(const.STATIONARY_REDUCTION * scale, noise)

    def jacobian(self, model: InterpolationModel | None = None) -> Array:
        """Of the residuals at the iterate, in the cube; zero for a coordinate that is held."""
        points, free = self.points, self.points.free
        jacobian = np.zeros((self.centre.residuals.size, free.size))
        if free.any():
            model = model or points.fit(self._sampling_radius)
            jacobian[:, free] = model.jacobian(np.zeros(free.sum())) / points.model_scale[free]
        return jacobian

    def restart(self, radius: float | None = None) -> None:
        """Go on from the iterate, as to a finer tolerance or with a new estimate of the noise."""
        if radius:
            self._radius = self._sampling_radius = radius
            self._slow_steps = const.MAX_SLOW_STEPS
        self.stopped = False
        del self.points.best_losses[:-1]

    def iterate(self, tolerance: float) -> None:
        """One iteration. It stops when the predicted reduction is below the relative tolerance."""
        points, objective, cube = self.points, self._objective, self._objective.cube
        points.free &= ~cube.discrete | (
            self._sampling_radius * points.scale
            > const.FREEZE_INTEGER * cube.resolution(self.centre.point)
        )
        has_collapsed = self._radius < const.MIN_RADIUS
        if not points.free.any() or objective.is_exact(self.centre) or has_collapsed:
            self.stopped = True
            return
        model, poised = self._build_model()
        if not objective.observed_norm:
            objective.check_root(self.centre, self.jacobian(model))
            if objective.is_exact(self.centre):
                self.stopped = True
                return
        step = trial_step(points, model, self._radius, self._failures)
        threshold = max(
            tolerance * objective.loss_scale(self.centre.loss),
            objective.noise.loss / const.NOISE_DIVISOR,
        )
        # In a narrow, curved valley a long step may predict no reduction where a short one does.
        for radius in self._radius / np.array(const.BACKTRACK_DIVISORS) if poised else ():
            if step.reduction <= threshold and step.length == 0:
                shorter = trial_step(points, model, radius, self._failures)
                if shorter.reduction > threshold:
                    step, self._radius = shorter, radius
        self._predicted_reduction = step.reduction
        if step.reduction > threshold:
            self._take(step, model, poised)
        elif step.blocked:
            self._radius = self._sampling_radius = self._radius / const.BLOCKED_DECREASE
        else:
            self._criticality_step(step, model, poised, tolerance)

    def _build_model(self) -> tuple[InterpolationModel, bool]:
        """The model, after any geometry improvement, and whether its points are well poised."""
        points, due = self.points, self._slow_steps >= const.MAX_SLOW_STEPS
        model = points.fit(self._sampling_radius)
        limit = const.POISED_UNCERTAINTY if due else const.MAX_UNCERTAINTY
        if uncertain := uncertain_coordinates(model.gradient_covariance, limit):
            points.improve_geometry(np.flatnonzero(points.free)[uncertain].tolist())
            points.rescale(points.fit(self._sampling_radius))
            model = points.fit(self._sampling_radius)
        elif self.workers > 1:
            points.rescale(model)
        variance = model.gradient_covariance.diagonal().max()
        poised = due or bool(variance <= const.POISED_UNCERTAINTY**2)
        self._slow_steps *= not poised
        return model, poised

    def _take(self, first: TrialStep, model: InterpolationModel, poised: bool) -> None:
        """Run the trial steps, accept the best if it lowers the loss, and update the radii."""
        points, before = self.points, self.centre
        steps, differences = self._batch(first, model)
        trials = points.evaluate([each.unit for each in steps] + differences)[: len(steps)]
        if not any(trial.ok for trial in trials):
            steps, trials = [first], [self._retry_shorter(first)]
        trial, step = min(zip(trials, steps, strict=True), key=lambda pair: pair[0].loss)
        actual, predicted = before.loss - trial.loss, step.reduction
        if actual > 0:
            points.recentre(trial)
        if not trial.ok:
            self._radius *= const.GAMMA_FAILURE
            return
        # The model's relative error grows with the step, so a small one allows a long step.
        change = np.linalg.norm(step.residuals - before.residuals)
        error = float(np.linalg.norm(trial.residuals - step.residuals) / change)
        points.is_linear = error < const.LINEAR_ERROR
        if actual > const.ETA_2 * predicted:
            growth = max(const.GAMMA_INCREASE, const.MODEL_ERROR / (error + 1e-12))
            grown = max(self._radius, growth * step.length)
            self._radius = min(grown, const.MAX_RADIUS)
        elif actual < const.ETA_1 * predicted and poised:
            self._radius = const.GAMMA_DECREASE * min(each.length for each in steps)
        elif step is not first:
            self._radius = step.length
        # The truncation error of a long difference would swamp a small reduction.
        scale = self._objective.loss_scale(before.loss)
        h = const.DIFFERENCE_PER_REDUCTION * math.sqrt(predicted / scale)
        points.difference_step = min(const.DIFFERENCE_STEP, max(h, const.MIN_DIFFERENCE_STEP))
        slow = actual < max(const.ETA_1 * predicted, const.SLOW_REDUCTION * scale)
        self._productive_step = self._productive_step if slow else step.length
        self._slow_steps = self._slow_steps + 1 if slow else 0
        self._sampling_radius = max(
            min(step.length, self._radius), self._sampling_radius / const.MAX_SAMPLING_DECREASE
        )

    def _batch(
        self, first: TrialStep, model: InterpolationModel
    ) -> tuple[list[TrialStep], list[Array]]:
        """For spare workers: steps for other radii, and a speculative Jacobian at the first."""
        points, spare = self.points, self.workers - 1
        coordinates = np.flatnonzero(points.free).tolist()
        differences = []
        if spare >= len(coordinates):
            differences = points.difference_points(first.unit, coordinates)
        steps, on_boundary = [first], first.length > const.BOUNDARY_STEP * self._radius
        factors = [each for each in const.PARALLEL_RADII if on_boundary or each < 1]
        for factor in factors[: spare - len(differences)]:
            other = trial_step(points, model, factor * first.length, self._failures)
            if other.reduction > 0 and abs(other.length / first.length - 1) > const.DISTINCT_STEP:
                steps.append(other)
        return steps, differences

    def _retry_shorter(self, step: TrialStep) -> EvaluatedPoint:
        """One failed run may be chance. A second, close by, marks a hidden constraint."""
        unit = self.centre.unit + const.RETRY_FRACTION * (step.unit - self.centre.unit)
        [trial] = self.points.evaluate([unit])
        if not trial.ok:
            self._failures = [*self._failures[-const.FAILURES_PER_PARAMETER * unit.size :], unit]
        return trial

    def _criticality_step(
        self, step: TrialStep, model: InterpolationModel, poised: bool, tolerance: float
    ) -> None:
        """The model predicts too little. Stop only once it is well poised on a small radius."""
        h = max(const.CRITICAL_STEP * math.sqrt(tolerance), const.MIN_CRITICAL_STEP)
        final, current = h / self.points.difference_step, self._sampling_radius
        if not poised or current > final:
            shrunk = min(step.length, current / const.CRITICALITY_DECREASE)
            self._sampling_radius = min(current, max(shrunk, final))
            self._slow_steps = const.MAX_SLOW_STEPS
        elif self._restarted:
            self.stopped = True
        else:
            self._restarted = True
            self.stopped = not self._relax_assumptions(model, tolerance)

    def _relax_assumptions(self, model: InterpolationModel, tolerance: float) -> bool:
        """Drop what could cause false convergence; False if there is nothing to drop.

        That is: forward differences over a user's `step`, hidden constraints, relative scaling.
        """
        points = self.points
        stepped = np.flatnonzero(points.free & (points.user_steps() > 0)).tolist()
        for side in (1.0, -1.0) if stepped else ():  # central differences
            points.improve_geometry(stepped, side)
        relaxed = bool(stepped or self._failures)
        if (points.extent < 1).any():
            widening = np.minimum(1 / points.extent, const.MAX_WIDENING)
            scale, points.scale = points.scale, points.scale * widening
            predicted = trial_step(points, model, const.WIDENING_RADIUS, []).reduction
            needed = max(const.WIDENING_TOLERANCES * tolerance, const.MIN_WIDENING_REDUCTION)
            if predicted > needed * self._objective.loss_scale(self.centre.loss):
                points.extent *= widening
                relaxed = True
            else:
                points.scale = scale
        if relaxed:
            self._failures, self._radius = [], max(self._radius, const.RESTART_RADIUS)
        return relaxed
