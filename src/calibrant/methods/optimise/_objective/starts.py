"""Start points for local searches."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._objective.constraints import restore_feasibility
from calibrant.methods.optimise._objective.objective import EvaluatedPoint, ScaledObjective, loss_at
from calibrant.methods.optimise._objective.unit_cube import Mask
from calibrant.series import Array

StartDistribution = Literal["uniform", "linear", "near zero"]

# Heuristic constants.
_REJECTION_ROUNDS = 20  # designs drawn for feasible points, before the rest are projected
_REJECTION_CHANCE = 0.02  # that they are drawn at all while no run has succeeded
_MIN_RETRY_POINTS = 8  # in a design that follows one with no success
_OVERSHOOT = 0.1  # of a projected start into the feasible set
_NEAR_ZERO_DECADES = 3.0  # by which a "near zero" draw is shrunk at most
_SUSPECT_CHANCE = 0.5  # that a perturbation redraws a suspect parameter
_MIN_PERTURBATION, _OVERSAMPLING = 0.08, 4  # in the cube; draws for each perturbation wanted
_REACTIVATION_FACTORS = (0.1, 0.01, 10.0)  # tried in turn on an insensitive parameter
_REACTIVATED = 0.01  # the relative change in the loss that shows an effect


class StartSampler:
    """Draws feasible start points and screens them with one run each; results are best first."""

    def __init__(self, objective: ScaledObjective, rng: Generator) -> None:
        self._objective, self._rng = objective, rng
        self._has_prior = np.array([bool(parameter.prior) for parameter in objective.problem.free])

    def sample(
        self, count: int, distribution: StartDistribution = "uniform"
    ) -> list[EvaluatedPoint]:
        """The successful runs of a Latin hypercube, drawn again until there is one.

        Bounds say little of a parameter's scale, so there are other distributions than "uniform"
        in the cube: "linear" undoes guessed log scales, and "near zero" favours small magnitudes.
        """
        rounds = _REJECTION_ROUNDS
        while not (starts := self._screen(self._feasible_design(count, distribution, rounds))):
            count, distribution = max(count, _MIN_RETRY_POINTS), "uniform"
            # With no success yet the feasible set may be empty, and refusals end that sooner.
            persists = self._objective.best or self._rng.random() < _REJECTION_CHANCE
            rounds = _REJECTION_ROUNDS if persists else 0
        return starts

    def perturb(self, base: EvaluatedPoint, count: int, suspects: Mask) -> list[EvaluatedPoint]:
        """Basin-hopping moves: redraw a few coordinates of `base`, the `suspects` most often."""
        rng, n = self._rng, base.unit.size
        chance = (max(n / 2, 1) ** rng.random() - 0.5) / n  # their number is log-uniform to n / 2
        redrawn = rng.random(n) < np.where(suspects, _SUSPECT_CHANCE, chance)
        redrawn[rng.integers(n)] = True
        units = np.where(redrawn, self._design(_OVERSAMPLING * count, "uniform"), base.unit)
        far = np.abs(units - base.unit)[:, redrawn].max(axis=1) > _MIN_PERTURBATION
        return self._screen([self._project(unit) for unit in units[far][:count]], base)

    def reactivate(self, base: EvaluatedPoint, insensitive: Mask) -> list[EvaluatedPoint]:
        """For each insensitive parameter, a rescaled value at which it affects the loss, if any.

        A rate that has grown until its term vanished leaves no gradient to bring it back.
        """
        cube, starts = self._objective.cube, list[EvaluatedPoint]()
        pending = np.flatnonzero(insensitive & ~cube.discrete & (base.point != 0)).tolist()
        for factor in _REACTIVATION_FACTORS:
            points = np.tile(base.point, (len(pending), 1))
            points[range(len(pending)), pending] *= factor
            runs = self._objective.run(np.clip(points, cube.lower, cube.upper))
            threshold = _REACTIVATED * self._objective.loss_scale(base.loss)
            for i, run in zip(pending.copy(), runs, strict=True):
                if run.ok and abs(run.loss - base.loss) > threshold:
                    starts.append(run)
                    pending.remove(i)
        return sorted(starts, key=loss_at)

    def discrete_neighbours(self, base: EvaluatedPoint) -> list[EvaluatedPoint]:
        """The points that differ from `base` by one in one integer, or in one choice."""
        cube, points = self._objective.cube, []
        for i in np.flatnonzero(cube.discrete):
            value = base.point[i]
            others = np.arange(cube.upper[i] + 1) if cube.choice[i] else (value - 1, value + 1)
            for other in others:
                if other != value and cube.lower[i] <= other <= cube.upper[i]:
                    points.append(np.where(np.arange(base.point.size) == i, other, base.point))
        return self._screen([self._project(cube.unit(point)) for point in points], base)

    def _screen(
        self, units: Sequence[Array | None], base: EvaluatedPoint | None = None
    ) -> list[EvaluatedPoint]:
        evaluated = self._objective.evaluate([unit for unit in units if unit is not None], base)
        return sorted((each for each in evaluated if each.ok), key=loss_at)

    def _feasible_design(
        self, count: int, distribution: StartDistribution, rounds: int
    ) -> list[Array]:
        """Rejection sampling for so many `rounds`, and then projection."""
        units = list(self._design(count, distribution))
        if not self._objective.problem.constraints or not rounds:
            return units
        feasible = list(filter(self._objective.is_feasible, units))
        for _ in range(rounds):
            if len(feasible) < count:
                feasible += filter(self._objective.is_feasible, self._design(count, distribution))
        projected = (self._project(unit) for unit in units[len(feasible) :])
        return (feasible + [unit for unit in projected if unit is not None])[:count] or units

    def _project(self, unit: Array) -> Array | None:
        if not self._objective.problem.constraints:
            return unit
        cube = self._objective.cube
        axes = np.where(cube.discrete, 0.0, 1.0)
        return restore_feasibility(self._objective, cube.rounded(unit), axes, _OVERSHOOT)

    def _design(self, count: int, distribution: StartDistribution) -> Array:
        rng, cube, problem = self._rng, self._objective.cube, self._objective.problem
        strata = rng.permuted(np.tile(np.arange(count), (problem.dimension, 1)), axis=1).T
        quantiles = (strata + rng.random(strata.shape)) / count
        points = problem.from_prior(quantiles)
        if distribution == "near zero":
            spans_zero = (cube.lower <= 0) & (cube.upper >= 0) & ~cube.discrete & ~self._has_prior
            decades = rng.uniform(0, _NEAR_ZERO_DECADES, (count, 1))
            decades = decades * rng.uniform(0.5, 1, quantiles.shape)
            points[:, spans_zero] *= 10 ** -decades[:, spans_zero]
        units = cube.unit(points)
        return units if distribution == "linear" else np.where(cube.guessed_log, quantiles, units)
