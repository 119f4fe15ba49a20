"""Markov chains and their traces, for every MCMC method."""

import math
from statistics import NormalDist

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._mcmc.posterior import States
from calibrant.numerics import mcmc_diagnostics
from calibrant.problem.samples import MAX_SAMPLES, Samples
from calibrant.problem.space import Space
from calibrant.series import Array

# Optimal acceptance rates of a random walk: Roberts, Gelman and Gilks (1997) in many dimensions,
# and Gelman, Roberts and Gilks (1996) in one. The latter give the scale, times dimension ** -0.5.
_ACCEPTANCE_RATE, _ACCEPTANCE_RATE_1D_EXCESS = 0.234, 0.206
OPTIMAL_SCALE = 2.38
# Heuristics; benchmarks/posteriors.py measures them together.
_MIN_RATE, _MAX_RATE = 1e-4, 0.8  # clip the acceptance rate, to bound one adaptation
_LOW_RATE, _LOW_RATE_SHRINKAGE = 0.02, 0.3  # the formula is too mild for far too long steps
_OUTLIER_GAP = 10  # in mean log posterior, plus the dimension


class Chains:
    """Chains that step in lockstep. `current` has a state for each."""

    def __init__(self, first: States) -> None:
        self.current, self.count, self.steps = first, len(first.runs), 0
        self._trace = States._make(np.empty((64, *part.shape), part.dtype) for part in first)

    def append(self, states: States) -> None:
        """Record one step, which leaves the chains in these states."""
        if self.steps == len(self._trace.runs):
            self._trace = States.joined([self._trace, self._trace])
        for trace, part in zip(self._trace, states, strict=True):
            trace[self.steps] = part
        self.current, self.steps = states, self.steps + 1

    def metropolis_hastings(
        self, proposed: States, rng: Generator, hastings: Array | float = 0.0
    ) -> float:
        """One Metropolis-Hastings step of each chain (Hastings, 1970); returns the acceptance rate.

        `hastings` is log q(current | proposed) - log q(proposed | current): 0 if q is symmetric.
        """
        log_ratio = proposed.log_posterior - self.current.log_posterior + hastings
        accepted = -rng.standard_exponential(self.count) < log_ratio
        pairs = zip(proposed, self.current, strict=True)
        self.append(States._make(np.where(accepted, new.T, old.T).T for new, old in pairs))
        return float(accepted.mean())

    def since(self, step: int) -> States:
        """The states from this step on; each part has a row a step, and a column a chain."""
        return self._trace.take(slice(step, self.steps))

    def reset_outliers(self, step: int) -> None:
        """Move chains whose mean log posterior since this step is far too low to the best one."""
        means = self.since(step).log_posterior.mean(axis=0)
        is_outlier = means < means.max() - _OUTLIER_GAP - self.current.z.shape[1]
        self.current = self.current.take(
            np.where(is_outlier, means.argmax(), np.arange(self.count))
        )

    def convergence(self, step: int) -> tuple[float, float]:
        """The largest R-hat and smallest effective sample size of any coordinate since `step`."""
        each = self.since(step).z.T
        r_hat = np.max([mcmc_diagnostics.r_hat(draws) for draws in each])
        ess = np.min([mcmc_diagnostics.effective_size(draws) for draws in each])
        return (math.inf, 0.0) if np.isnan(r_hat + ess) else (float(r_hat), float(ess))

    def samples(self, space: Space, burn_in: int, thin: int | None = None) -> Samples:
        """Every `thin`-th draw after the burn-in; by default, as many as can be stored."""
        thin = thin or math.ceil((self.steps - burn_in) / max(1, MAX_SAMPLES // self.count))
        kept = self._trace.take(slice(burn_in, self.steps, thin))
        points = kept.points.swapaxes(0, 1).reshape(-1, space.dimension)
        return Samples.at(space, points, runs=kept.runs.T.ravel().tolist(), chains=self.count)


def scale_factor(acceptance_rate: float, dimension: int) -> float:
    """The factor on a random walk's scale that brings its acceptance rate to the optimum.

    The rate is 2 * Phi(-c * scale); Roberts, Gelman and Gilks (1997).
    """
    quantile = NormalDist().inv_cdf
    optimal = _ACCEPTANCE_RATE + _ACCEPTANCE_RATE_1D_EXCESS / dimension
    factor = quantile(optimal / 2) / quantile(min(max(acceptance_rate, _MIN_RATE), _MAX_RATE) / 2)
    return factor * (_LOW_RATE_SHRINKAGE if acceptance_rate < _LOW_RATE else 1.0)
