"""One mode of the posterior: its emulator, its walkers, and the checks on fresh runs."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._mcmc.mixture import Component
from calibrant.methods.infer._surrogate import constants
from calibrant.methods.infer._surrogate.density import EmulatedDensity
from calibrant.methods.infer._surrogate.emulator import Hyperparameters, OutputEmulator
from calibrant.methods.infer._surrogate.runs import FailureRegion, TrainingRuns
from calibrant.methods.infer._surrogate.walkers import Walkers
from calibrant.methods.infer._surrogate.waves import best_misfit
from calibrant.numerics.mcmc_diagnostics import effective_size
from calibrant.series import Array

_WIDENING = 1.4  # of the walkers, for candidates in the tails; heuristic
_TRAINING_BATCHES = 3  # the fewest runs that train it, however far they are; heuristic
_PATH_POINTS, _VALLEY = 25, 3.0  # a dip of this much in log density parts two modes; heuristic
_ESS_WALKERS = 100  # whose traces measure the effective sample size


class EmulatedMode:
    """Walkers on a local emulator, under the study's own likelihood.

    `errors` are the true less the emulated log-likelihoods at the last fresh posterior draws.
    """

    def __init__(
        self, runs: TrainingRuns, z: Array, chosen: Hyperparameters, rng: Generator
    ) -> None:
        self._runs, self._rng, self.z, self.hyperparameters = runs, rng, z, chosen
        self.errors, self.passes, self.spent, self.log_mass = np.empty(0), 0, 0, 0.0
        self._own = np.empty(0, dtype=np.intp)

    @property
    def cloud(self) -> Component:
        """The walkers' mean and covariance in the model's inputs."""
        return self._runs.spread_of(self.z)

    def retrain(self, clouds: Sequence[Component], index: int) -> None:
        """Fit the emulator, and move the walkers. It keeps to where its cloud is the nearest."""
        runs, cloud = self._runs, clouds[index]
        radius = math.sqrt(runs.inputs.size) + constants.TRAINING_RADIUS
        rows = runs.nearest(cloud, _TRAINING_BATCHES * runs.batch + self._own.size, radius)
        best, misfit = best_misfit(runs, rows)
        scale = constants.SOFT_CLIP * np.sqrt(np.maximum(misfit, runs.noise))
        emulator = OutputEmulator(
            runs, rows, self.z, runs.outputs[best], scale, self.hyperparameters
        )
        failures = FailureRegion(runs, cloud)
        self._density = EmulatedDensity(runs, emulator, failures, runs.scale.log_likelihoods)

        def log_density(z: Array) -> Array:
            nearest = np.argmin([each.mahalanobis_squared(z[:, runs.inputs]) for each in clouds], 0)
            return np.where(nearest == index, self._density(z), -np.inf)

        self._walkers = Walkers(
            self.z, log_density if len(clouds) > 1 else self._density, self._rng
        )
        self._walkers.burn_in(blocks=1 if self.rms_error < 1 else 2)
        self.z, self.hyperparameters = self._walkers.z, emulator.hyperparameters
        self.log_mass = self._walkers.log_mass()

    def check(self) -> None:
        """Run posterior draws and uncertain points, and compare them with the emulator's values."""
        runs, rng = self._runs, self._rng
        size = max(runs.batch, int(constants.GROWTH * self.spent), runs.evaluator.workers)
        size = min(size, runs.evaluator.remaining)
        shuffled = rng.permutation(np.unique(self.z, axis=0))
        random, others = np.split(shuffled, [(size + 1) // 2])
        tails = self.z.mean(axis=0) + _WIDENING * (self.z - self.z.mean(axis=0))
        lowest, low = np.quantile(self._walkers.log_densities, [0, 0.05], method="lower")
        candidates = np.concatenate([others, tails[self._density(tails) > lowest]])
        uncertain = self._density.emulator.most_uncertain(candidates, size // 2, random)
        rows = runs.run(np.concatenate([random, uncertain]))
        is_random, ok = np.arange(rows.size) < len(random), runs.ok[rows]
        self._own, self.spent = np.union1d(self._own, rows), self.spent + rows.size
        if not (ok & is_random).any():
            self.passes = 0
            return
        emulated = self._density.log_likelihood(runs.z[rows[ok]], runs.points[rows[ok]])
        with np.errstate(invalid="ignore"):
            errors = np.nan_to_num(runs.log_likelihoods[rows[ok]] - emulated, False, 0, 1e9, -1e9)
        self.errors = errors[is_random[ok]]
        higher = np.maximum(emulated, emulated + errors) - (runs.z[rows[ok]] ** 2).sum(axis=1) / 2
        allowed = constants.MAX_ERROR + constants.TAIL_ALLOWANCE * np.maximum(low - higher, 0)
        passed = self.rms_error < constants.MAX_RMS_ERROR and (np.abs(errors) < allowed).all()
        self.passes = (
            self.passes + 1 + (self.errors.size >= constants.CONCLUSIVE_DRAWS) if passed else 0
        )

    def slopes_into(self, other: "EmulatedMode") -> bool:
        """Whether no valley parts it from the other: the hill-valley test; Ursem (1999)."""
        ends = [each.z[each._walkers.log_densities.argmax()] for each in (self, other)]
        path = np.linspace(ends[0], ends[1], _PATH_POINTS)
        densities = np.maximum(self._density(path), other._density(path))
        return bool(densities.min() > densities[[0, -1]].min() - _VALLEY)

    @property
    def rms_error(self) -> float:
        """The root mean square of `errors`; infinite before any check."""
        return (
            math.hypot(*self.errors) / math.sqrt(self.errors.size) if self.errors.size else math.inf
        )

    def sample(self, count: int) -> Array:
        """So many nearly independent draws; fewer, if the walkers mix too slowly."""
        trace = []
        for _ in range(constants.MAX_BLOCKS):
            for _ in range(constants.BLOCK_SWEEPS):
                self._walkers.sweep()
                trace.append(self._walkers.z.copy())
            draws = np.array(trace)
            sizes = [effective_size(each) for each in draws[:, :_ESS_WALKERS].T]
            ess = np.nan_to_num(np.min(sizes)) * len(self.z) / _ESS_WALKERS
            if ess >= count:
                break
        kept = np.linspace(len(trace) - 1, 0, math.ceil(count / len(self.z)), False, dtype=int)
        return self._rng.permutation(np.concatenate(draws[kept]))[: max(min(count, int(ess)), 2)]
