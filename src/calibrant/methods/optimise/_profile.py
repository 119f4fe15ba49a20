"""The profile likelihood: one parameter is stepped away from the best fit, and the rest refitted.

The steps adapt to the signed root of the likelihood-ratio statistic, which is linear in the
parameter for a linear model, and each end of the interval is found by regula falsi on that root.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from pydantic import Field

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.method import Method
from calibrant.methods.optimise._objective.objective import EvaluatedPoint, ScaledObjective, loss_at
from calibrant.methods.optimise._trust_region.solver import TrustRegionSolver
from calibrant.methods.optimise._unbounded import boxed
from calibrant.problem.problem import Problem
from calibrant.series import Array

# Heuristic constants. A root is in units of that at the interval's end.
_MAX_POINTS, _MAX_REFINEMENTS = 25, 6  # on each side
_FIRST_STEP = 0.05  # of the range, where there is no linearised interval
_STEPS_PER_MARGIN = 2.5
_SLOW_RISE, _LAST_ROOT = 0.2, 1.1  # a step is doubled below the first; a side ends at the second
ROOT_TOLERANCE = 0.001
_DEVIANCE_TOLERANCE = 1e-3  # of each refit
_MIN_RADIUS, _MAX_RADIUS, _INTEGER_RADIUS = 1e-4, 0.1, 0.2  # of a refit's first trust region


class Profile(Method):
    """Profiles `parameter` from each of the `minima` that fits, into `points`.

    `deviance` maps a loss to its statistic over the critical value, and `unit` is the loss for
    which the statistic is 1. `margin` is the half-width of the linearised interval.
    """

    depends_on = "workers"
    _needs_bounds = False

    parameter: str
    minima: list[dict[str, Any]] = Field(exclude=True)
    deviance: Callable[[float], float] = Field(exclude=True)
    unit: float
    margin: float | None
    errors: dict[str, float] = Field({}, exclude=True)  # standard errors, by name
    points: list[Any] = Field([], exclude=True)  # of values and their loss

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> None:
        self.points.clear()
        if problem.unbounded.any():
            point = problem.point(self.minima[0])
            errors = [self.errors.get(name, 0.0) for name in problem.names]
            problem = boxed(problem, point, np.maximum(np.abs(point), errors))
        objective = ScaledObjective(problem, evaluator)
        sides = []
        for minimum in objective.run([problem.point(each) for each in self.minima]):
            if minimum.ok and self.deviance(minimum.loss) < 1:
                self.points.append((problem.free_values(minimum.point), minimum.loss))
                sides += [_Side(self, objective, minimum, sign) for sign in (-1, 1)]
        evaluator.gather([side.walk for side in sides])


class _Side:
    """The profile in one direction, in the coordinates of the unit cube."""

    def __init__(
        self, method: Profile, objective: ScaledObjective, best: EvaluatedPoint, sign: int
    ) -> None:
        self._method, self._objective, self._best, self._sign = method, objective, best, sign
        self._index = objective.problem.indices[method.parameter]
        self._is_integer = bool(objective.problem.discrete[self._index])

    def walk(self) -> None:
        """Step outward until the statistic passes its critical value, or a bound is reached."""
        cube, i, path, step = self._objective.cube, self._index, [self._best], self._first_step()
        for _ in range(_MAX_POINTS):
            last = path[-1]
            least = cube.resolution(last.point)[i] * self._is_integer
            to = np.clip(last.unit[i] + self._sign * max(step, least), cube.low[i], cube.high[i])
            if cube.point(self._moved(last, last, to)[None])[0, i] == last.point[i]:
                return
            found = self._refit(path[max(len(path) - 2, 0)], last, to)
            if not found.ok:
                step /= 2
                continue
            path.append(found)
            if self._root(found) > _LAST_ROOT:
                break
            step *= 2 if self._root(found) - self._root(last) < _SLOW_RISE else 1
        outside = next((k for k, each in enumerate(path) if self._root(each) > 1), 0)
        if outside:
            self._refine(path[outside - 1], path[outside])

    def _refine(self, inside: EvaluatedPoint, outside: EvaluatedPoint) -> None:
        i = self._index
        for attempt in range(_MAX_REFINEMENTS):
            share = (1 - self._root(inside)) / (self._root(outside) - self._root(inside))
            if self._is_integer and abs(outside.point[i] - inside.point[i]) <= 1:
                return
            if self._is_integer or (attempt % 2 and not 0.1 < share < 0.9):
                share = 0.5 if self._is_integer else float(np.clip(share, 0.1, 0.9))
            found = self._refit(
                outside, inside, inside.unit[i] + share * (outside.unit - inside.unit)[i]
            )
            if not found.ok or abs(self._root(found) - 1) < ROOT_TOLERANCE:
                return
            inside, outside = (found, outside) if self._root(found) < 1 else (inside, found)

    def _root(self, at: EvaluatedPoint) -> float:
        return math.sqrt(max(self._method.deviance(at.loss), 0))

    def _first_step(self) -> float:
        cube, i = self._objective.cube, self._index
        if not self._method.margin:
            return 0.0 if self._is_integer else _FIRST_STEP
        moved = self._best.point.copy()
        moved[i] += self._method.margin / _STEPS_PER_MARGIN
        return min(float(cube.unit(moved)[i] - self._best.unit[i]) or _FIRST_STEP, 2 * _FIRST_STEP)

    def _moved(self, other: EvaluatedPoint, last: EvaluatedPoint, to: float) -> Array:
        """The point at `to` on the line through two points of the profile."""
        cube, i = self._objective.cube, self._index
        slope = np.where(cube.discrete, 0, last.unit - other.unit)
        run = (last.unit - other.unit)[i]
        unit = np.clip(last.unit + slope * (to - last.unit[i]) / (run or 1), cube.low, cube.high)
        unit[i] = to
        return np.asarray(unit)

    def _refit(self, other: EvaluatedPoint, last: EvaluatedPoint, to: float) -> EvaluatedPoint:
        objective, cube = self._objective, self._objective.cube
        guesses = [self._moved(each, last, to) for each in (other, last)]
        start = min(objective.evaluate(guesses[other is last :], last), key=loss_at)
        if not start.ok:
            return start
        radius = float(np.clip(np.abs(start.unit - last.unit).max(), _MIN_RADIUS, _MAX_RADIUS))
        found = self._solved(start, radius)
        for j in np.flatnonzero(cube.discrete & ~cube.choice):  # a local search leaves them be
            for change in (-1, 1) if j != self._index else ():
                while (trial := self._neighbour(found, int(j), change)).loss < found.loss:
                    found = trial
        self._method.points.append((objective.problem.free_values(found.point), found.loss))
        return found

    def _neighbour(self, at: EvaluatedPoint, index: int, change: int) -> EvaluatedPoint:
        problem, point = self._objective.problem, at.point.copy()
        point[index] = np.clip(point[index] + change, problem.lower[index], problem.upper[index])
        if point[index] == at.point[index]:
            return at
        [start] = self._objective.run([point])
        return self._solved(start, _INTEGER_RADIUS) if start.ok else at

    def _solved(self, start: EvaluatedPoint, radius: float) -> EvaluatedPoint:
        objective = self._objective
        fixed = objective.cube.discrete.copy()
        fixed[self._index] = True
        if fixed.all():
            return start
        workers = objective.evaluator.workers
        solver = TrustRegionSolver(objective, start, radius, workers, fixed=fixed)
        tolerance = _DEVIANCE_TOLERANCE * self._method.unit / objective.loss_scale(start.loss)
        solver.solve(float(np.clip(tolerance, 1e-10, 1e-3)))
        return solver.best
