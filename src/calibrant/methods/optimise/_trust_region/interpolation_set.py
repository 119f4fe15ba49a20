"""The interpolation set: the runs around the iterate, their geometry, and the scaling."""

import numpy as np

from calibrant.methods.optimise._objective.constraints import restore_feasibility
from calibrant.methods.optimise._objective.objective import EvaluatedPoint, ScaledObjective
from calibrant.methods.optimise._objective.unit_cube import Mask
from calibrant.methods.optimise._trust_region import constants as const
from calibrant.methods.optimise._trust_region.residual_models import InterpolationModel
from calibrant.series import Array


class InterpolationSet:
    """Keeps the runs of one local search, fits models to them, and adds finite-difference points.

    For each coordinate of the cube, `extent` is its plausible range, `sensitivity` the norm of its
    column of the Jacobian, and `scale` the trust region's semi-axis at radius 1. A model's
    variables are the `free` coordinates' offsets from the `centre`, divided by `model_scale`.
    """

    def __init__(
        self, objective: ScaledObjective, centre: EvaluatedPoint, free: Mask, user_steps: bool
    ) -> None:
        self.objective, self.centre, self.free = objective, centre, free
        self.evaluated = {centre.point.tobytes(): centre}
        self.best_losses = [centre.loss]  # after each run
        self.extent, self.sensitivity = np.ones(free.size), np.zeros(free.size)
        self.scale, self.model_scale = np.ones(free.size), np.ones(free.size)
        self.difference_step, self.relative = const.DIFFERENCE_STEP, False
        self.is_linear = False  # whether the model predicted the last step almost exactly
        self._has_user_steps = user_steps
        self._rounding_steps = np.zeros(free.size)  # shorter ones are lost in the output's rounding
        self._no_effect = np.zeros(free.size, dtype=bool)
        self._hessian = np.zeros((free.size, free.size))  # of a scalar objective

    def scale_by_magnitudes(self) -> None:
        """Relative scaling: by the centre's magnitudes, where the bounds are far wider."""
        magnitudes = self.objective.cube.magnitude(self.centre.point)
        self.extent = np.minimum(1.0, const.MAGNITUDE_EXTENT * magnitudes)
        self.scale, self.relative = self.extent.copy(), True

    def evaluate(self, units: list[Array]) -> list[EvaluatedPoint]:
        """Run these points and add them to the set, in place of the oldest."""
        runs = self.objective.evaluate(units, self.centre)
        for run in runs:
            self.best_losses.append(min(self.best_losses[-1], run.loss))
            if run.ok:
                self.evaluated[run.point.tobytes()] = run
        for key in list(self.evaluated)[: -2 * self._capacity - len(runs)]:
            del self.evaluated[key]
        return runs

    def recentre(self, centre: EvaluatedPoint) -> None:
        """Accept a new iterate."""
        self.evaluated[self.centre.point.tobytes()], self.centre = self.centre, centre
        grown = const.MAGNITUDE_EXTENT * self.objective.cube.magnitude(centre.point)
        self.extent = np.clip(grown, self.extent, 1.0)

    def user_steps(self) -> Array:
        """Each parameter's own `step`; zero where it has none, or if they are not used."""
        return self.objective.cube.step(self.centre.point) * self._has_user_steps

    def fit(self, sampling_radius: float) -> InterpolationModel:
        """The model through the nearest points, for steps of about this length."""
        centre, free, is_scalar = self.centre, self.free, self.objective.is_scalar
        shortest = np.maximum(self._min_steps(), self.user_steps())
        shares = np.where(
            self.objective.cube.discrete, const.MAX_INTEGER_SHARE, const.MAX_DIFFERENCE_SHARE
        )
        self.model_scale = np.maximum(sampling_radius * self.scale, shortest / shares)
        runs = list(self.evaluated.values())
        offsets = (np.array([run.unit for run in runs]) - centre.unit) / self.model_scale
        distances = np.linalg.norm(offsets, axis=1)
        usable = (distances > const.MIN_DISTANCE) & (distances < const.MAX_DISTANCE)
        usable &= ~offsets[:, ~free].any(axis=1)
        nearest = [i for i in np.argsort(distances, kind="stable") if usable[i]][: self._capacity]
        values = np.array([runs[i].residuals for i in nearest]).reshape(-1, centre.residuals.size)
        scales = np.outer(self.model_scale[free], self.model_scale[free])
        model = InterpolationModel(
            centre.residuals,
            offsets[nearest][:, free],
            values - centre.residuals,
            float((self._noise_steps() / self.model_scale)[free].min()) / 2,
            self._hessian[free][:, free] * scales if is_scalar else None,
        )
        if is_scalar:
            hessian = model.hessian(np.zeros(len(scales)), np.ones(1))
            self._hessian[np.ix_(free, free)] = hessian / scales
        return model

    def rescale(self, model: InterpolationModel) -> None:
        """Scale the variables partly by their ranges, and partly as Marquardt (1963) does."""
        free, objective = self.free, self.objective
        jacobian = model.jacobian(np.zeros(free.sum()))
        if objective.is_scalar:
            self.sensitivity[free] = np.abs(jacobian[0]) / self.model_scale[free]
            effects = np.sqrt(np.abs(self._hessian.diagonal())[free]) * self.extent[free]
        else:
            self.sensitivity[free] = np.linalg.norm(jacobian, axis=0) / self.model_scale[free]
            effects = (self.sensitivity * self.extent)[free]
        nonzero = effects[effects > const.NEGLIGIBLE_SENSITIVITY * effects.max()]
        ratios = (
            np.maximum(effects / np.median(nonzero), 1.0) if nonzero.size else np.ones(effects.size)
        )
        power = const.RELATIVE_SCALING_POWER if self.relative else const.SCALING_POWER
        factors = np.minimum(ratios**-power, const.MAX_SENSITIVITY_RATIO / ratios)
        self.scale[free] = self.extent[free] * factors.clip(1e-40)
        if objective.observed_norm and not objective.is_scalar:
            change = const.MAX_OUTPUT_CHANGE * max(objective.observed_norm, self._residual_norm)
            self.scale = np.minimum(self.scale, change / (self.sensitivity + 1e-100)).clip(1e-40)

    def inverse_hessian(self, condition: float) -> Array:
        """Of a scalar objective: made definite, of at most this condition, and with norm 1."""
        eigenvalues, vectors = np.linalg.eigh(self._hessian * np.outer(self.extent, self.extent))
        sizes = np.maximum(np.abs(eigenvalues), np.abs(eigenvalues).max() / condition) + 1e-300
        vectors *= self.extent[:, None]
        inverse: Array = (vectors * sizes.min() / sizes) @ vectors.T
        return inverse

    def insensitive(self) -> Mask:
        """The parameters that have almost no effect at the centre."""
        effects = self.sensitivity * self.extent
        return self.free & (effects < const.INSENSITIVE * self._residual_norm)

    def difference_points(
        self, unit: Array, coordinates: list[int], side: float = 1.0
    ) -> list[Array]:
        """A finite-difference point beside `unit` in each coordinate; inward if `side` > 0."""
        cube, given = self.objective.cube, self.user_steps()
        h = np.maximum(self.difference_step * self.model_scale, self._min_steps())
        h = np.maximum(
            abs(side) * np.where(given > 0, given, h), cube.resolution(self.centre.point)
        )
        points, h = [], np.copysign(h, side * cube.inward(unit))
        for i in coordinates:
            step = np.zeros(unit.size)
            step[i] = h[i]
            if not cube.low[i] <= unit[i] + step[i] <= cube.high[i]:
                step *= -1 if cube.discrete[i] or given[i] else -const.REFLECTED_DIFFERENCE
            points.append(self._feasible_point(unit, step))
        return points

    def improve_geometry(self, coordinates: list[int], side: float = 1.0) -> None:
        """Run finite-difference points at the centre. Where one fails, try the other side."""
        unchanged: list[int] = []
        for attempt in (side, -side, const.RETRIED_DIFFERENCE * side):
            if coordinates:
                runs = self._run_differences(coordinates, attempt)
                unchanged += [i for i, run in runs if self._is_unchanged(run)]
                coordinates = [i for i, run in runs if not run.ok]
        given = self.user_steps()
        self._lengthen_steps([i for i in unchanged if not self._no_effect[i] and not given[i]])

    def _run_differences(
        self, coordinates: list[int], side: float = 1.0
    ) -> list[tuple[int, EvaluatedPoint]]:
        runs = self.evaluate(self.difference_points(self.centre.unit, coordinates, side))
        return list(zip(coordinates, runs, strict=True))

    def _lengthen_steps(self, coordinates: list[int]) -> None:
        """A zero difference was lost in rounding, or its parameter has no effect."""
        steps, before = self._rounding_steps, self._rounding_steps.copy()
        while coordinates:
            tried = np.maximum(self.difference_step * self.model_scale, steps)[coordinates]
            self._no_effect[coordinates] |= tried >= const.MAX_DIFFERENCE
            longer = np.minimum(const.DIFFERENCE_GROWTH * tried, const.MAX_DIFFERENCE)
            steps[coordinates] = np.where(self._no_effect[coordinates], before[coordinates], longer)
            coordinates = [i for i in coordinates if not self._no_effect[i]]
            runs = self._run_differences(coordinates) if coordinates else []
            coordinates = [i for i, run in runs if self._is_unchanged(run)]

    def _is_unchanged(self, run: EvaluatedPoint) -> bool:
        return run.ok and np.array_equal(run.residuals, self.centre.residuals)

    def _feasible_point(self, unit: Array, step: Array) -> Array:
        """The forward point, else the backward one, else the forward one projected."""
        objective, cube = self.objective, self.objective.cube
        forward, backward = (np.clip(x, cube.low, cube.high) for x in (unit + step, unit - step))
        if not objective.problem.constraints or objective.is_feasible(forward):
            return forward
        if objective.is_feasible(backward) and (backward != unit).any():
            return backward
        axes = self.model_scale * (self.free & ~cube.discrete)
        projected = restore_feasibility(objective, forward, axes, const.DIFFERENCE_OVERSHOOT)
        return forward if projected is None else projected

    def _noise_steps(self) -> Array:
        """The finite-difference steps whose effect stands well above the noise."""
        signal = const.SIGNAL_TO_NOISE * self.objective.noise.residuals
        if self.objective.is_scalar:  # its gradient vanishes at the optimum, but not its curvature
            steps = np.sqrt(signal / (np.abs(self._hessian.diagonal()) + 1e-100))
        else:
            steps = signal / (self.sensitivity + 1e-100)
        capped: Array = np.minimum(steps, const.MAX_NOISE_DIFFERENCE * self.extent)
        return capped

    def _min_steps(self) -> Array:
        """The shortest finite-difference steps that rounding, precision and noise allow."""
        resolution = self.objective.cube.resolution(self.centre.point)
        magnitude = np.abs(self.centre.unit) + const.MIN_MAGNITUDE * self.scale
        precision = const.RELATIVE_PRECISION * np.minimum(self.scale, magnitude)
        limits = [self._rounding_steps, resolution, precision, self._noise_steps()]
        steps: Array = np.max(limits, axis=0)
        return steps

    @property
    def _residual_norm(self) -> float:
        """Zero for a scalar objective, whose value is no yardstick for its gradient."""
        return 0.0 if self.objective.is_scalar else float(np.linalg.norm(self.centre.residuals))

    @property
    def _capacity(self) -> int:
        """How many points a model is fitted to. A scalar objective needs more, for its Hessian."""
        n = int(self.free.sum())
        quadratic = (
            min(n * (n + 3) // 2, const.MAX_SCALAR_POINTS) if self.objective.is_scalar else 0
        )
        return max(min(3 * n + 3, 2 * n + const.EXTRA_POINTS), quadratic)
