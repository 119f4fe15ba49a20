"""The simulated values, on the scale on which their errors are about additive."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from calibrant.problem.likelihood import Exponential, Lognormal, Poisson
from calibrant.problem.loss import Term
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.problem.space import Values
from calibrant.series import Array, Rows

# asinh(y / c) is the logarithm above c, and stays finite at 0. Both are heuristics.
_COUNT_KNEE, _POSITIVE_KNEE = 0.5, 0.01  # c for counts; else c over the smallest observation
_NOISE_DRAWS = 20  # sets of new observations, which measure a known error distribution


class OutputScale:
    """A run's outputs: all its residuals that count, in logarithms where errors multiply."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.terms = problem, [term for term in problem.terms if term.weight]
        ends = np.cumsum([0, *(term.observed.size for term in self.terms)]).tolist()
        self.slices, self.size = list(map(slice, ends[:-1], ends[1:])), ends[-1]
        self._knees = [_knee(term) for term in self.terms]
        self._observed = self._transformed([term.observed for term in self.terms])
        spreads = [self._observed[own] - self._observed[own].mean() for own in self.slices]
        self.total_variances = self.by_term(np.concatenate(spreads) ** 2)
        self._sides = np.concatenate([term.sides for term in self.terms])

    def of(self, run: Run) -> Array:
        """A run's outputs; NaN if it failed."""
        if run.residuals is None:
            return np.full(self.size, np.nan)
        parts = [simulated for term, simulated in self._problem.split(run.residuals) if term.weight]
        return self._transformed(parts) - self._observed

    def clipped(self, outputs: Array, columns: Rows | None = None) -> Array:
        """With 0 where an observation is a limit, and the output meets it."""
        sides = self._sides if columns is None else self._sides[columns]
        return np.where(sides * outputs > 0, 0.0, outputs) if sides.any() else outputs

    def by_term(self, squares: Array) -> Array:
        """Each value replaced by the mean over its term, along the last axis."""
        means = [squares[..., own].mean(axis=-1) for own in self.slices]
        return np.repeat(np.stack(means, -1), [term.observed.size for term in self.terms], axis=-1)

    def known_variances(self, rng: Generator) -> Array:
        """Each term's mean error variance, where the study fixes it; otherwise nearly 0."""
        draws = [[term.observed] * _NOISE_DRAWS for term in self.terms]
        constants = self._problem.constants
        for term, own in zip(self.terms, draws, strict=True):
            pairs, likelihood = term.calibration, term.likelihood
            if pairs and not likelihood.names - constants.keys():
                new = [likelihood.draw(pairs, pairs.observed, constants, rng) for _ in own]
                own[:] = [term.observed if each is None else each / pairs.sigma for each in new]
        errors = self._transformed([np.array(own) for own in draws]) - self._observed
        floor = 1e-16 * self.by_term(self._observed**2) + 1e-200
        variances: Array = self.by_term((errors**2).mean(axis=0)) + floor
        return variances

    def log_likelihoods(self, outputs: Array, values: Sequence[Values]) -> Array:
        """For each row of outputs and its values, the log-likelihood of the observations."""
        total, known = np.zeros(len(outputs)), [self._problem.constants | row for row in values]
        for term, own, knee in zip(self.terms, self.slices, self._knees, strict=True):
            assert term.calibration
            simulated = outputs[:, own] + self._observed[own]
            if knee is not None:
                simulated = knee * np.sinh(np.clip(simulated, 0, 700))
            simulated *= term.calibration.sigma
            total += term.likelihood.log_densities(term.calibration, simulated, known)
        return total

    def _transformed(self, parts: Sequence[Array]) -> Array:
        pairs = zip(parts, self._knees, strict=True)
        return np.concatenate([y if c is None else np.arcsinh(y / c) for y, c in pairs], axis=-1)


def _knee(term: Term) -> Array | None:
    assert term.calibration
    observed, sigma = term.calibration.observed, term.calibration.sigma
    if isinstance(term.likelihood, Poisson):
        return _COUNT_KNEE / sigma
    if isinstance(term.likelihood, Lognormal | Exponential) and (observed > 0).any():
        knee: Array = _POSITIVE_KNEE * observed[observed > 0].min() / sigma
        return knee
    return None
