"""A search for further modes: multistart Levenberg-Marquardt on an emulator of all the runs.

Each minimum of the emulated misfit that a ridge parts from the known modes is run, which corrects
the emulator there. Repeating that converges to a real minimum, or rules it out.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from calibrant.methods.infer._mcmc.mixture import Component
from calibrant.methods.infer._surrogate import constants
from calibrant.methods.infer._surrogate.emulator import Hyperparameters, OutputEmulator
from calibrant.methods.infer._surrogate.runs import FailureRegion, TrainingRuns
from calibrant.methods.infer._surrogate.symmetries import symmetric_images
from calibrant.methods.infer._surrogate.waves import best_misfit, coarse_emulator, tempering
from calibrant.numerics.arrays import evenly_spaced
from calibrant.series import Array, Rows

# Heuristics.
_ITERATIONS, _STEP = 16, 1e-4  # of Levenberg-Marquardt; its finite-difference step
_MAX_OUTPUTS = 200  # of a longer series, an even selection stands for the rest
_RIDGE = 3.0  # the rise in chi-square, on the way to a known mode, that parts a minimum from it
_PATH_POINTS = 15
_DISTINCT = 0.15  # between minima that are run together, in prior standard deviations
_PATIENCE = 4  # batches without improvement, after which the allowance is not extended
_MAX_EXTENSION = 4  # times the allowance


class ModeSearchResult(NamedTuple):
    """The rows of runs that may lie in other modes, and whether the search came to its end."""

    rows: list[int]
    is_complete: bool


def search_for_modes(
    runs: TrainingRuns, clouds: Sequence[Component], rng: Generator
) -> ModeSearchResult:
    """Spend some runs on the emulator's other minima, and on the gaps between the runs."""
    start, prior = len(runs), runs.prior_draws(constants.WALKERS, rng)
    fewest, most = (count * runs.batch for count in constants.SEARCH_BATCHES)
    allowance = np.clip(constants.SEARCH_FRACTION * (start - runs.stored), fewest, most)
    size = max(runs.batch // 3, runs.evaluator.workers)
    variances = np.maximum(best_misfit(runs)[1], runs.noise)
    typical = np.median((runs.outputs[runs.ok][: runs.batch] ** 2 / variances).mean(axis=1))
    images = symmetric_images(runs.problem, runs.inputs, runs.z[best_misfit(runs)[0]])
    runs.run(images[: runs.batch // 2])
    first = len(runs)
    chosen, lowest, idle = Hyperparameters(), math.inf, _PATIENCE
    while True:
        rows = runs.nearest(runs.spread_of(prior), constants.MAX_TRAINING, math.inf)
        emulator = coarse_emulator(runs, rows, prior, chosen)
        chosen, misfit = emulator.hyperparameters, _Misfit(runs, emulator, variances)
        others = np.flatnonzero(runs.ok)
        others = others[misfit.is_apart(runs.z[others], clouds)]
        ratios = (runs.scale.clipped(runs.outputs[others]) ** 2 / variances).mean(axis=1)
        others, least = others[np.argsort(ratios)], ratios.min(initial=math.inf)
        if least < np.clip(typical ** (1 / 3), constants.SAME_MISFIT, constants.SEARCH_MISFIT):
            return ModeSearchResult([int(others[0])], True)
        has_improved = least < constants.SEARCH_GAIN * lowest and len(runs) > first
        idle = 0 if has_improved else idle + 1
        lowest = least if has_improved or len(runs) == first else lowest
        limit = allowance * (_MAX_EXTENSION if idle < _PATIENCE else 1)
        if len(runs) - start >= limit or not runs.evaluator.remaining:
            return ModeSearchResult([], idle >= _PATIENCE and len(runs) - start >= allowance)
        starts = np.concatenate(
            [runs.z[others[: constants.SEARCH_STARTS // 4]], rng.permutation(prior)]
        )
        minima = misfit.minimise(starts[: constants.SEARCH_STARTS])
        is_open = ~FailureRegion(runs, runs.spread_of(prior)).holds(minima)
        minima = minima[misfit.is_apart(minima, clouds) & is_open]
        picks = _distinct(runs, minima, size if idle < _PATIENCE else (size + 1) // 2)
        before, gaps = len(runs), emulator.most_uncertain(prior, size - len(picks), picks)
        runs.run(np.concatenate([picks, gaps]))
        if len(runs) == before:
            return ModeSearchResult([], True)


def _distinct(runs: TrainingRuns, minima: Array, count: int) -> Array:
    """The first few that are feasible, apart from each other, and not yet run."""
    picks, inputs = list[int](), runs.inputs
    for row, z in enumerate(minima):
        apart = np.linalg.norm((minima[picks] - z)[:, inputs], axis=1).min(initial=np.inf)
        unseen = np.linalg.norm((runs.z - z)[:, inputs], axis=1).min()
        is_new = apart > _DISTINCT and unseen > _DISTINCT / 20
        if len(picks) < count and is_new and runs.problem.feasible(runs.problem.from_normal(z)):
            picks.append(row)
    return minima[picks]


class _Misfit:
    """Chi-square of the emulated outputs and the prior, with these error variances."""

    def __init__(self, runs: TrainingRuns, emulator: OutputEmulator, variances: Array) -> None:
        self._runs, self._emulator = runs, emulator
        self._columns = evenly_spaced(variances.size, _MAX_OUTPUTS)
        weight = tempering(runs) * variances.size / len(self._columns)
        self._weights = np.sqrt(weight / variances[self._columns])

    def residuals(self, z: Array) -> Array:
        outputs = self._emulator.predict(z, self._runs.to_points(z), self._columns)
        weighted = self._runs.scale.clipped(outputs, self._columns) * self._weights
        return np.hstack([weighted, z[:, self._runs.inputs]])

    def is_apart(self, z: Array, clouds: Sequence[Component]) -> NDArray[np.bool_]:
        """Whether a ridge parts each point from every cloud: the hill-valley test; Ursem (1999)."""
        inputs, apart = self._runs.inputs, np.ones(len(z), dtype=bool)
        for cloud in clouds:
            apart &= cloud.mahalanobis_squared(z[:, inputs]) > (math.sqrt(inputs.size) + 3) ** 2
        for cloud in clouds:
            if not apart.any():
                break
            path = np.repeat(z[None, apart], _PATH_POINTS, axis=0)
            fractions = np.linspace(0, 1, _PATH_POINTS)[:, None, None]
            path[..., inputs] += fractions * (cloud.mean - path[..., inputs])
            squares = np.array([(self.residuals(each) ** 2).sum(axis=1) for each in path])
            apart[apart] = squares.max(axis=0) > 1.1 * squares[[0, -1]].max(axis=0) + _RIDGE
        return apart

    def minimise(self, starts: Array) -> Array:
        """The local minima from these starts, lowest first."""
        return _levenberg_marquardt(self.residuals, starts, self._runs.inputs)


def _levenberg_marquardt(residuals: Callable[[Array], Array], z: Array, columns: Rows) -> Array:
    z, current, damping = z.copy(), residuals(z), np.full(len(z), 0.1)
    steps = _STEP * np.eye(z.shape[1])[columns]
    for _ in range(_ITERATIONS):
        shifted = residuals((z[:, None] + steps).reshape(-1, z.shape[1]))
        jacobians = (shifted.reshape(len(z), len(steps), -1) - current[:, None]) / _STEP
        normal = jacobians @ jacobians.mT
        normal += (damping * normal.trace(0, 1, 2) / len(steps))[:, None, None] * np.eye(len(steps))
        trial = z.copy()
        trial[:, columns] -= np.linalg.solve(normal, jacobians @ current[..., None])[..., 0]
        found = residuals(trial := trial.clip(-5, 5))
        better = np.vecdot(found, found) < np.vecdot(current, current)
        z[better], current[better] = trial[better], found[better]
        damping = (damping * np.where(better, 0.2, 5)).clip(1e-12, 1e6)
    return z[np.argsort(np.vecdot(current, current), kind="stable")]
