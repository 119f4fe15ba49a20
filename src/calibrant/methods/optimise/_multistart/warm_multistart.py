"""A multistart that begins at the best stored run, and takes over an earlier search's coverage."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from calibrant.engine.stored_runs import EarlierSearch, StoredRuns
from calibrant.methods.optimise._effort import EFFORTS, EffortSettings
from calibrant.methods.optimise._multistart.multistart import Multistart
from calibrant.methods.optimise._objective.objective import EvaluatedPoint, ScaledObjective, loss_at
from calibrant.methods.optimise._objective.starts import StartDistribution, StartSampler
from calibrant.methods.optimise._trust_region.constants import LOCAL_RADIUS
from calibrant.problem.run import Run
from calibrant.series import Array

# Heuristics, checked on benchmarks.warm_start.
_STARTS_TRIED, _DISTINCT = 3, 0.2  # points that no longer hold; their least distance in the cube
_TYPICAL_RUNS = 19  # stored ones, from which the objective takes the scale of the loss
_NEGLIGIBLE_VARIANCE, _NOISE_VARIANCE = 2e-3, 0.05  # unexplained; the second if residuals are white
_WHITE_LEVEL, _LAGS = 0.01, 5  # of the Ljung-Box test
_MAX_RISE, _MAX_NEW_VOLUME = 1.0, 0.3  # shares of the earlier loss, and of the space
_SHARE = 0.25  # of the earlier search's runs
_NEAR_RUNS = 4  # for each parameter and one more: the candidates for the first interpolation set
_NEW_DIRECTION = 0.1  # the sine of a candidate's least angle to the span of those taken
_SEARCH_RUNS = 6  # for each parameter and one more: what a further search is expected to take


def multistart_for(
    objective: ScaledObjective, rng: Generator, effort: EffortSettings | None
) -> Multistart:
    """A multistart that makes what use it can of the stored runs."""
    stored = objective.evaluator.stored_runs()
    first = _best_start(objective, stored) if stored else None
    in_full = objective.problem.stochastic or effort is EFFORTS["thorough"]
    if first and stored.earlier and not in_full:
        near = _nearest(objective, stored.runs, first)
        return WarmMultistart(objective, rng, effort, first, near, stored.earlier)
    return Multistart(objective, rng, effort, first)


def _best_start(objective: ScaledObjective, stored: StoredRuns) -> EvaluatedPoint | None:
    """The best of the stored runs, the user's start, and a few points that have to be run again."""
    problem, cube, runs = objective.problem, objective.cube, stored.runs
    spread = runs[:: math.ceil(len(runs) / _TYPICAL_RUNS)] if runs else ()
    known = [objective.record(run) for run in spread]
    points: list[Array] = []
    for start in stored.starts:
        is_distinct = all(np.abs(cube.unit(start) - cube.unit(p)).max() > _DISTINCT for p in points)
        if is_distinct and problem.feasible(start):
            points.append(start)
            if runs or len(points) == _STARTS_TRIED:
                break
    best = min([*known, *objective.run(points[:1])], key=loss_at, default=None)
    if best and best.ok and stored.earlier and _is_at_noise_level(objective, best):
        return best
    points = points[1:] + [problem.start] * any(p.start is not None for p in problem.free)
    found = [each for each in (best, *objective.run(points)) if each and each.ok]
    return min(found, key=loss_at, default=None)


def _nearest(
    objective: ScaledObjective, runs: Sequence[Run], centre: EvaluatedPoint
) -> list[EvaluatedPoint]:
    """Stored runs near a point that give a Jacobian at no cost; the nearest last.

    Each adds a new direction. A cluster of more would crowd the finite differences of the missing
    directions, such as that of a freed constant, out of the interpolation set.
    """
    size = centre.unit.size
    offsets = objective.cube.unit(np.array([r.point for r in runs]).reshape(-1, size)) - centre.unit
    distances, basis, kept = np.linalg.norm(offsets, axis=1), np.empty((0, size)), []
    for i in np.argsort(distances, kind="stable")[: _NEAR_RUNS * (size + 1)].tolist():
        new = offsets[i] - basis.T @ (basis @ offsets[i])
        if (length := np.linalg.norm(new)) > _NEW_DIRECTION * distances[i]:
            basis = np.vstack([basis, new / length])
            kept.append(objective.record(runs[i]))
    return kept[::-1]


class WarmMultistart(Multistart):
    """Refits from `first`, and then searches only as far as the `earlier` search leaves in doubt.

    With residuals at the level of noise no other minimum can be much better, and it stops. It
    searches in full if the fit has become much worse, or if much of the space is new. Otherwise it
    gets a share of the earlier search's runs, and goes on in full if a start finds a better
    minimum, or if one from the new part of the space ends anywhere but at the best.
    """

    def __init__(
        self,
        objective: ScaledObjective,
        rng: Generator,
        effort: EffortSettings | None,
        first: EvaluatedPoint,
        near: Sequence[EvaluatedPoint],
        earlier: EarlierSearch,
    ) -> None:
        super().__init__(objective, rng, effort, first)
        self._first, self._near, self._earlier = first, near, earlier
        self._everywhere, self._unexplored = (
            self._starts,
            _UnexploredSampler(objective, rng, earlier),
        )
        self._is_start_due = False  # in the new part, whatever the allowance
        self._allowance, self._refitted = math.inf, math.inf  # in runs; the loss

    def _initialise(self) -> None:
        objective, before = self._objective, self._objective.runs
        self._workers_each = objective.evaluator.workers
        self._solve(self._first, LOCAL_RADIUS, known=self._near)
        refit, earlier, new = self._minima.incumbent, self._earlier, self._unexplored.volume
        assert refit is not None
        self._refitted, rise = refit.loss, refit.loss - earlier.loss
        if _is_at_noise_level(objective, refit) or not (new or abs(rise) > self._minima.tolerance):
            self._allowance = 0
        elif new <= _MAX_NEW_VOLUME and rise <= _MAX_RISE * objective.loss_scale(earlier.loss):
            self._allowance = before + _SHARE * earlier.runs
            self._starts, self._is_start_due = self._unexplored, new > 0
        if self._allowance < math.inf and self._solver and self._solver.is_stationary():
            self._polished = self._polished_nonsmooth = True  # which would cost as much again

    def _stop_reason(self) -> str:
        minima = self._minima
        if (reason := super()._stop_reason()) or self._effort is None or self._neighbours:
            return reason
        assert minima.incumbent is not None
        has_improved = minima.incumbent.loss < self._refitted - minima.tolerance
        if minima.starts > 1 and (has_improved or (minima.misses and self._unexplored.volume)):
            self._allowance, self._starts = math.inf, self._everywhere
        is_affordable = (
            self._objective.runs + _SEARCH_RUNS * (self._dimension + 1) <= self._allowance
        )
        if is_affordable or (self._is_start_due and minima.starts == 1):
            return ""
        return "a warm start from an earlier search's best fit has converged"


class _UnexploredSampler(StartSampler):
    """Draws outside the box of an earlier search. `volume` is that part's share of the cube."""

    def __init__(self, objective: ScaledObjective, rng: Generator, earlier: EarlierSearch) -> None:
        super().__init__(objective, rng)
        cube = objective.cube
        low, high = (
            cube.unit(np.clip(x, cube.lower, cube.upper)) for x in (earlier.lower, earlier.upper)
        )
        self._below, self._above = low - cube.low, cube.high - high
        self.volume = float(1 - np.prod(1 - self._below - self._above))

    def _design(self, count: int, distribution: StartDistribution) -> Array:
        units, cube, rng = super()._design(count, distribution), self._objective.cube, self._rng
        widths = self._below + self._above
        for unit in units if self.volume else ():
            i = rng.choice(widths.size, p=widths / widths.sum())
            offset = rng.uniform(-self._above[i], self._below[i])
            unit[i] = offset + (cube.low[i] if offset > 0 else cube.high[i])
        return units


def _is_at_noise_level(objective: ScaledObjective, fit: EvaluatedPoint) -> bool:
    """Whether each target's unexplained variance is negligible, or is small and white."""
    if objective.is_scalar:
        return False
    for term, simulated in objective.problem.split(fit.residuals):
        observed, errors = term.observed, simulated - term.observed
        if not term.weight:
            continue
        total = float(np.sum((observed - observed.mean()) ** 2)) or float(observed @ observed)
        unexplained = float(errors @ errors)
        if unexplained > total * (_NOISE_VARIANCE if _is_white(errors) else _NEGLIGIBLE_VARIANCE):
            return False
    return True


def _is_white(errors: Array) -> bool:
    """The test of Ljung and Box (1978), about zero: a bias is structure too."""
    from scipy.special import chdtrc

    n, lags = errors.size, np.arange(1, min(_LAGS, errors.size // 2) + 1)
    if not (lags.size and errors.any()):
        return False
    correlations = np.array([errors[k:] @ errors[:-k] for k in lags]) / (errors @ errors)
    return bool(
        chdtrc(lags.size, n * (n + 2) * np.sum(correlations**2 / (n - lags))) > _WHITE_LEVEL
    )
