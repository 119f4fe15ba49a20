"""Metropolis-Hastings."""

import math
from collections import deque

import numpy as np
from numpy.random import Generator
from pydantic import Field

from calibrant.methods.infer._mcmc.chains import Chains, step_factor
from calibrant.methods.infer._mcmc.mixture import StudentMixture
from calibrant.methods.infer._mcmc.posterior import LogPosterior
from calibrant.methods.infer._mcmc.sampler import Proposal, Sampler
from calibrant.series import Array

_MOST_JUMPS = 4  # to a step: only steps free a chain from a tail that the outline misses
_MOST_BATCHES = 2000


class Metropolis(Sampler):
    """Metropolis-Hastings with a proposal tuned during burn-in; Haario et al. (2001).

    Pick it for the posterior of a model whose errors you can describe by a likelihood. Chains
    start at the peaks that short searches find. They alternate small steps with jumps drawn from
    the shape of the posterior so far, which also carry them between separate peaks.
    """

    jumps: bool = Field(True, description="False leaves a plain random walk.")

    def proposal(
        self, posterior: LogPosterior, mixture: StudentMixture, rng: Generator
    ) -> Proposal:
        return _WalkAndJump(posterior, mixture, rng, jumps=int(self.jumps))


class _WalkAndJump:
    """A step of a random walk, then some jumps that do not depend on where a chain is."""

    def __init__(
        self, posterior: LogPosterior, mixture: StudentMixture, rng: Generator, jumps: int
    ) -> None:
        self._posterior, self._mixture, self._rng, self._jumps = posterior, mixture, rng, jumps
        self._size = posterior.problem.dimension
        self._stretch = 1.0
        self._walked: list[float] = []
        self._jumped: list[float] = []
        self._tried: deque[tuple[Array, Array]] = deque(maxlen=_MOST_BATCHES)

    def advance(self, chains: Chains) -> None:
        mixture, rng, count = self._mixture, self._rng, chains.count
        scale = self._stretch * 2.38 / math.sqrt(self._size)  # Gelman, Roberts and Gilks (1996)
        steps = chains.now.z + scale * mixture.steps(count, rng)
        jumps = mixture.draw(self._jumps * count, rng)
        proposed = self._posterior.at(np.concatenate([steps, jumps]))  # all of them at once
        self._walked.append(chains.offer(proposed.take(slice(count)), rng))
        densities = mixture.log_density(np.concatenate([chains.now.z, jumps]))
        here = densities[:count]
        self._tried.append((jumps, proposed.log_posterior[count:] - densities[count:]))
        for first in range(count, len(densities), count):
            rows = slice(first, first + count)
            jump = proposed.take(rows)
            self._jumped.append(chains.offer(jump, rng, hastings=here - densities[rows]))
            here = np.where((chains.now.z == jump.z).all(axis=1), densities[rows], here)

    def tune(self, chains: Chains, ess: float) -> None:
        stretch = self._stretch * step_factor(float(np.mean(self._walked)), self._size)
        past = chains.since(chains.steps // 2).z.reshape(-1, self._size)
        weights, (tried, ratios) = np.ones(len(past)), self._weighted_jumps()
        if ratios.sum() ** 2 > ess * (ratios @ ratios):  # the rejected jumps tell something too
            past, weights, ess = tried, ratios, ratios.sum() ** 2 / (ratios @ ratios)
        self._mixture = self._mixture.refitted(past, weights, ess, stretch)
        # The new bells have taken up some of the stretch; a curved ridge needs the rest for good.
        self._stretch = min(stretch, 1.0) ** (ess / (ess + 2 * self._size))
        if self._jumped:  # a step gains about 0.3 / size of an independent draw
            gain = float(np.mean(self._jumped)) / 2 / (0.3 / self._size)
            self._jumps = int(np.clip(round(2 * gain), 1, _MOST_JUMPS))
        self._walked, self._jumped = [], []

    def _weighted_jumps(self) -> tuple[Array, Array]:
        """The later jumps as importance samples, their weights capped as by Ionides (2008)."""
        later = list(self._tried)[len(self._tried) // 3 :]
        z, logs = (np.concatenate(part) for part in zip(*later, strict=True))
        if not np.isfinite(logs).any():
            return z, np.zeros(logs.size)
        weights = np.exp(logs - logs.max())
        capped = np.minimum(weights, weights.mean() * math.sqrt(weights.size))
        # A few large weights would look like many equal ones once they are capped.
        return z, capped if capped.sum() > 0.8 * weights.sum() else weights
