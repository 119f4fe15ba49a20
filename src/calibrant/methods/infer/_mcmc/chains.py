"""Markov chains that step together, and their past."""

import math
from statistics import NormalDist

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._mcmc.posterior import States
from calibrant.numerics import mcmc_diagnostics
from calibrant.problem.samples import MOST_SAMPLES, Samples
from calibrant.problem.space import Space
from calibrant.series import Array


class Chains:
    """`now` has a state for each chain."""

    def __init__(self, first: States) -> None:
        self.now, self.count, self.steps = first, len(first.runs), 0
        self._past = States._make(np.empty((64, *part.shape), part.dtype) for part in first)

    def offer(self, proposed: States, rng: Generator, hastings: Array | float = 0.0) -> float:
        """One step of each chain, by the rule of Hastings (1970); returns the share that moved.

        `hastings` is log q(now | proposed) - log q(proposed | now): 0 for a symmetric proposal.
        """
        moves = (
            -rng.standard_exponential(self.count)
            < proposed.log_posterior - self.now.log_posterior + hastings
        )
        self.now = States._make(
            np.where(moves, new.T, old.T).T for new, old in zip(proposed, self.now, strict=True)
        )
        if self.steps == len(self._past.runs):
            self._past = States.joined([self._past, self._past])
        for past, now in zip(self._past, self.now, strict=True):
            past[self.steps] = now
        self.steps += 1
        return float(moves.mean())

    def since(self, step: int) -> States:
        """The states from this step on; each part has a row a step, and a column a chain."""
        return self._past.take(slice(step, self.steps))

    def rescue(self, step: int) -> None:
        """Move the chains that stayed far below the best, since this step, to where that one is."""
        levels = self.since(step).log_posterior.mean(axis=0)
        lost = levels < levels.max() - 10 - self.now.z.shape[1]
        self.now = self.now.take(np.where(lost, levels.argmax(), np.arange(self.count)))

    def mixing(self, step: int) -> tuple[float, float]:
        """The worst R-hat and the least effective size of any coordinate, since this step."""
        each = self.since(step).z.T
        r_hat = np.max([mcmc_diagnostics.r_hat(draws) for draws in each])
        size = np.min([mcmc_diagnostics.effective_size(draws) for draws in each])
        return (math.inf, 0.0) if np.isnan(r_hat + size) else (float(r_hat), float(size))

    def samples(self, space: Space, step: int) -> Samples:
        """The draws from this step on, thinned evenly if they are very many."""
        every = math.ceil((self.steps - step) / max(1, MOST_SAMPLES // self.count))
        kept = self._past.take(slice(step, self.steps, every))
        points = kept.points.swapaxes(0, 1).reshape(-1, space.dimension)
        return Samples.at(space, points, runs=kept.runs.T.ravel().tolist(), chains=self.count)


def step_factor(accepted: float, size: int) -> float:
    """By how much to lengthen a walk's steps, of which this share was accepted.

    That share is 2 * Phi(-c * length), and best at 0.234, or 0.44 for one parameter; Roberts,
    Gelman and Gilks (1997).
    """
    normal, best = NormalDist(), 0.234 + 0.206 / size
    return (
        normal.inv_cdf(best / 2)
        / normal.inv_cdf(min(max(accepted, 1e-4), 0.8) / 2)
        * (
            0.3
            if accepted < 0.02
            else 1.0  # the formula is too mild for steps that are far too long
        )
    )
