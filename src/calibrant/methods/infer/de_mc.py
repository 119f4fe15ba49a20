"""Differential evolution Markov chains."""

import math

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._mcmc.chains import Chains, step_factor
from calibrant.methods.infer._mcmc.mixture import StudentMixture
from calibrant.methods.infer._mcmc.posterior import LogPosterior
from calibrant.methods.infer._mcmc.sampler import Proposal, Sampler

_LEAPS = 0.1  # the share of moves by a whole difference, which can reach another peak
_THINNING = 5


class DeMc(Sampler):
    """Chains that step by the difference of two past states; ter Braak and Vrugt (2008).

    Pick it to check `metropolis`, or where the posterior is far from a bell and that one mixes
    slowly. It is the sampler inside DREAM, and assumes no shape.
    """

    def proposal(
        self, posterior: LogPosterior, mixture: StudentMixture, rng: Generator
    ) -> Proposal:
        return _Differences(posterior, mixture, rng)


class _Differences:
    """The archive begins as draws around the peaks, and grows with the chains' own past."""

    def __init__(self, posterior: LogPosterior, mixture: StudentMixture, rng: Generator) -> None:
        self._posterior, self._mixture, self._rng = posterior, mixture, rng
        self._size = posterior.problem.dimension
        self._archive = list(mixture.draw(20 * self._size + 20, rng, wide=False))
        self._stretch = 1.0
        self._accepted: list[float] = []

    def advance(self, chains: Chains) -> None:
        rng, count, archive = self._rng, chains.count, self._archive
        pairs = rng.integers(len(archive), size=(count, 2)).tolist()
        differences = np.array([archive[a] - archive[b] for a, b in pairs])
        leaps = rng.random((count, 1)) < _LEAPS
        gamma = np.where(leaps, 1.0, self._stretch * 2.38 / math.sqrt(2 * self._size))
        jitter = 0.02 * self._stretch * self._mixture.steps(count, rng)
        proposed = self._posterior.at(chains.now.z + gamma * differences + jitter)
        self._accepted.append(chains.offer(proposed, rng))
        if chains.steps % _THINNING == 0:
            archive.extend(chains.now.z)

    def tune(self, chains: Chains, ess: float) -> None:
        # Separate peaks and leaps waste moves whatever the length, so fewer can be accepted.
        usable = (1 - _LEAPS) / len(self._mixture.components)
        factor = step_factor(float(np.mean(self._accepted)) / usable, self._size)
        self._stretch, self._accepted = min(self._stretch * factor, 1.5), []
        if (
            ess > 1.5 * self._size and chains.steps > 25 * self._size
        ):  # the chains' own states now tell more than the first guess
            del self._archive[: len(self._archive) // 4]
