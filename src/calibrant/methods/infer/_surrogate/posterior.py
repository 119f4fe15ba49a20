"""The posterior as a set of emulated modes, refined round by round."""

import math

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._mcmc.mixture import Component
from calibrant.methods.infer._surrogate import constants
from calibrant.methods.infer._surrogate.mode import EmulatedMode
from calibrant.methods.infer._surrogate.mode_search import search_for_modes
from calibrant.methods.infer._surrogate.runs import TrainingRuns
from calibrant.methods.infer._surrogate.waves import WavesResult
from calibrant.numerics.clustering import find_clusters
from calibrant.problem.samples import Samples
from calibrant.series import Array

_MAX_MODES, _MAX_SEARCHES = 8, 3  # heuristics


class EmulatedPosterior:
    """The `modes`, each with its own emulator. `is_searched` once no further one is found."""

    def __init__(self, runs: TrainingRuns, start: WavesResult, rng: Generator) -> None:
        self._runs, self._rng, self._is_poor = runs, rng, start.is_poor
        walkers = np.resize(start.walkers, (constants.WALKERS, runs.problem.dimension))
        self.modes = [EmulatedMode(runs, walkers, start.hyperparameters, rng)]
        self.is_searched, self._searches_left = False, _MAX_SEARCHES
        self._candidates: list[Component] = []  # where searches have led, be it to a mode or not
        self._retrain(self.modes)

    @property
    def is_accurate(self) -> bool:
        """Whether every mode's emulator has passed its checks."""
        return all(mode.passes >= constants.PASSES for mode in self.modes)

    @property
    def masses(self) -> Array:
        """Each mode's share of the posterior probability."""
        logs = np.nan_to_num([mode.log_mass for mode in self.modes], neginf=-1e300)
        masses: Array = np.exp(logs - logs.max())
        return masses / float(masses.sum())

    def advance(self) -> bool:
        """Do one round, or look for other modes. Returns whether any more is to be done."""
        runs, before = self._runs, len(self._runs)
        is_due = all(mode.passes for mode in self.modes) or runs.spent >= constants.SEARCH_AFTER
        if is_due and self._may_search and all(mode.spent for mode in self.modes):
            self._search()
            return True
        pending = [mode for mode in self.modes if mode.passes < constants.PASSES]
        for mode in pending:
            if runs.evaluator.remaining:
                mode.check()
        self._retrain(pending)
        return len(runs) > before and (self._may_search or not self.is_accurate)

    @property
    def _may_search(self) -> bool:
        return self._searches_left > 0 and self._runs.evaluator.remaining > 2 * self._runs.batch

    def samples(self, *, final: bool) -> Samples:
        """Draws from all the modes: the walkers as they stand, or else a long run of them."""
        counts = np.ceil(self.masses * constants.TARGET_ESS).astype(int).tolist()
        draws = [m.sample(n) if final else m.z[:n] for m, n in zip(self.modes, counts, strict=True)]
        weights = np.repeat(self.masses / list(map(len, draws)), list(map(len, draws)))
        problem = self._runs.problem
        return Samples.at(problem, problem.from_normal(np.concatenate(draws)), weights)

    def _search(self) -> None:
        runs = self._runs
        clouds = [*(mode.cloud for mode in self.modes), *self._candidates]
        found = search_for_modes(runs, clouds, self._rng)
        self._searches_left = self._searches_left - 1 if found.rows else 0
        self.is_searched = found.is_complete and not (self._is_poor or found.rows)
        best = self.modes[int(self.masses.argmax())]
        for row in found.rows:
            z = best.z.copy()
            spread = math.sqrt(np.linalg.eigvalsh(best.cloud.covariance).mean())
            offsets = self._rng.normal(0, spread, (len(z), runs.inputs.size))
            z[:, runs.inputs] = runs.z[row, runs.inputs] + offsets
            self._candidates.append(runs.spread_of(z))
            runs.run(z[: runs.batch // 2])
            self.modes.append(EmulatedMode(runs, z, best.hyperparameters, self._rng))
            self._retrain(self.modes[-1:])

    def _retrain(self, modes: list[EmulatedMode]) -> None:
        clouds = [mode.cloud for mode in self.modes]
        for mode in modes:
            mode.retrain(clouds, self.modes.index(mode))
        for mode in modes:
            if len(self.modes) < _MAX_MODES:
                self._split(mode)
        kept: list[EmulatedMode] = []
        for mass, mode in sorted(zip(self.masses, self.modes, strict=True), key=lambda m: -m[0]):
            is_negligible = mass < constants.MIN_MASS and mode.spent
            if not (is_negligible or any(map(mode.slopes_into, kept))):
                kept.append(mode)
        is_fewer, self.modes = len(kept) < len(self.modes), kept
        for index, mode in enumerate(kept if is_fewer else ()):  # each may now have more room
            mode.retrain([each.cloud for each in kept], index)

    def _split(self, mode: EmulatedMode) -> None:
        runs, rng = self._runs, self._rng
        distinct = np.unique(mode.z, axis=0)
        clusters = find_clusters(distinct[:, runs.inputs])
        clusters = [rows for rows in clusters if rows.size > 2 * distinct.shape[1] + 2]
        if len(clusters) < 2:
            return
        walkers = [distinct[rng.choice(rows, len(mode.z))] for rows in clusters]
        parts = [EmulatedMode(runs, z, mode.hyperparameters, rng) for z in walkers]
        self.modes = [each for each in self.modes if each is not mode] + parts
        clouds = [each.cloud for each in self.modes]
        for part in parts:
            part.retrain(clouds, self.modes.index(part))
