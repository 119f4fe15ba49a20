"""Adaptive Metropolis-Hastings."""

import math
from collections import deque

import numpy as np
from numpy.random import Generator
from pydantic import Field

from calibrant.methods.infer._mcmc.chains import OPTIMAL_SCALE, Chains, scale_factor
from calibrant.methods.infer._mcmc.mixture import StudentMixture
from calibrant.methods.infer._mcmc.posterior import LogPosterior
from calibrant.methods.infer._mcmc.sampler import McmcSampler, TransitionKernel
from calibrant.series import Array

_RANDOM_WALK_EFFICIENCY = 0.3  # over the dimension; Gelman, Roberts and Gilks (1996)
# Heuristics; benchmarks/posteriors.py measures them together.
_MAX_INDEPENDENT = 4  # per random-walk step, which alone leaves a tail that the mixture misses
_MAX_BATCHES = 2000  # of independence proposals, kept as importance samples
_MIN_TRUNCATED_MASS = 0.8  # truncating more would make a few large weights look like many equal


class Metropolis(McmcSampler):
    """Metropolis-Hastings with a proposal adapted during burn-in; Haario et al. (2001).

    Pick it for the posterior of a model whose errors you can describe by a likelihood. Chains start
    at the modes that MAP searches find. They alternate random-walk proposals with independence
    proposals from a Student-t mixture, which also carry them between modes.
    """

    jumps: bool = Field(True, description="Use independence proposals too, not only a random walk.")

    def kernel(
        self, posterior: LogPosterior, mixture: StudentMixture, rng: Generator
    ) -> TransitionKernel:
        return _MixtureKernel(posterior, mixture, rng, independent=int(self.jumps))


class _MixtureKernel:
    """A cycle of one random-walk step and some independence steps; Tierney (1994)."""

    def __init__(
        self, posterior: LogPosterior, mixture: StudentMixture, rng: Generator, independent: int
    ) -> None:
        self._posterior, self._mixture, self._rng = posterior, mixture, rng
        self._dimension, self._independent = posterior.problem.dimension, independent
        self._scale = 1.0
        self._walk_rates: list[float] = []  # acceptance rates since the last adaptation
        self._independence_rates: list[float] = []
        self._proposals: deque[tuple[Array, Array]] = deque(maxlen=_MAX_BATCHES)

    def advance(self, chains: Chains) -> None:
        mixture, rng, count = self._mixture, self._rng, chains.count
        scale = self._scale * OPTIMAL_SCALE / math.sqrt(self._dimension)
        walk = chains.current.z + scale * mixture.increments(count, rng)
        independent = mixture.draw(self._independent * count, rng)
        proposed = self._posterior.at(np.concatenate([walk, independent]))  # in one batch
        self._walk_rates.append(chains.metropolis_hastings(proposed.take(slice(count)), rng))
        log_q = mixture.log_density(np.concatenate([chains.current.z, independent]))
        current_log_q = log_q[:count]
        self._proposals.append((independent, proposed.log_posterior[count:] - log_q[count:]))
        for first in range(count, len(log_q), count):
            rows = slice(first, first + count)
            states, hastings = proposed.take(rows), current_log_q - log_q[rows]
            self._independence_rates.append(chains.metropolis_hastings(states, rng, hastings))
            accepted = (chains.current.z == states.z).all(axis=1)
            current_log_q = np.where(accepted, log_q[rows], current_log_q)

    def adapt(self, chains: Chains, ess: float) -> None:
        dimension = self._dimension
        scale = self._scale * scale_factor(float(np.mean(self._walk_rates)), dimension)
        draws = chains.since(chains.steps // 2).z.reshape(-1, dimension)
        weights, (proposals, ratios) = np.ones(len(draws)), self._importance_sample()
        if ratios.sum() ** 2 > ess * (ratios @ ratios):  # its effective sample size is larger
            draws, weights, ess = proposals, ratios, ratios.sum() ** 2 / (ratios @ ratios)
        self._mixture = self._mixture.adapted(draws, weights, ess, scale)
        # The new covariances absorb some of the scale; a curved ridge needs the rest for good.
        self._scale = min(scale, 1.0) ** (ess / (ess + 2 * dimension))
        if rates := self._independence_rates:
            efficiency = float(np.mean(rates)) / 2 / (_RANDOM_WALK_EFFICIENCY / dimension)
            self._independent = int(np.clip(round(2 * efficiency), 1, _MAX_INDEPENDENT))
        self._walk_rates, self._independence_rates = [], []

    def _importance_sample(self) -> tuple[Array, Array]:
        """The later independence proposals, with truncated importance weights; Ionides (2008)."""
        later = list(self._proposals)[len(self._proposals) // 3 :]
        z, log_weights = (np.concatenate(part) for part in zip(*later, strict=True))
        if not np.isfinite(log_weights).any():
            return z, np.zeros(log_weights.size)
        weights = np.exp(log_weights - log_weights.max())
        truncated = np.minimum(weights, weights.mean() * math.sqrt(weights.size))
        return z, truncated if truncated.sum() > _MIN_TRUNCATED_MASS * weights.sum() else weights
