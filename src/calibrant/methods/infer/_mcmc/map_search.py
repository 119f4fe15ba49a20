"""Local search for a mode of the posterior (MAP estimate), and its Laplace approximation.

It works in standard normal coordinates z, in which the prior is N(0, I).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._mcmc.mixture import Component
from calibrant.methods.infer._mcmc.posterior import LogPosterior, States
from calibrant.numerics.cma import CmaStrategy, default_population
from calibrant.numerics.finite_differences import forward_differences
from calibrant.numerics.trust_region import damped_step
from calibrant.problem.problem import Problem
from calibrant.series import Array

# Gauss-Newton; all heuristic.
_MIN_PREDICTED_INCREASE = 0.25  # in log posterior; below it the search has converged
_DIFFERENCE_STEP, _MAX_DIFFERENCE_STEP = 0.2, 0.01  # in posterior, and in prior, deviations
_RADIUS_FACTORS = np.array([2.0, 1.0, 0.3])  # trust-region radii that are tried in one batch
_RADIUS_DECREASE, _MAX_REJECTIONS = 6, 3  # after a batch with no increase; batches in a row
_BOUNDARY_TOLERANCE = 0.05  # relative excess of a step over the radius
_PRIOR_PRECISION = 1.0  # the floor on the eigenvalues of the posterior's

# The Laplace approximation from the samples of CMA-ES; all heuristic.
_MAX_QUADRATIC_DIMENSION = 30  # above it, the sample covariance stands in for a fitted Hessian
_MAX_WIDENING = 3  # of the fitted standard deviations over the sample's
_ELITE_DIVISOR = 4  # the mean is that of the best quarter of the samples near the mode


class Mode(NamedTuple):
    """The best state that a search found, and a normal approximation to the posterior there."""

    top: States
    component: Component

    @property
    def log_mass(self) -> float:
        """The Laplace approximation to the mode's log probability, up to a constant."""
        return float(self.top.log_posterior[0]) + self.component.log_volume


def _is_differentiable(problem: Problem) -> bool:
    """Whether the residuals can be expected to have a Jacobian."""
    return problem.has_residuals and not (problem.stochastic or problem.rounds)


def expected_runs(problem: Problem) -> int:
    """A rough estimate of the runs that one MAP search takes."""
    n = problem.dimension
    return 8 * (n + 4) if _is_differentiable(problem) else 10 * n * (n + 3)


def typical_drop(dimension: int) -> float:
    """How far below its mode a normal's log density nearly always stays: a bound on chi²/2."""
    return dimension + 4 * math.sqrt(dimension)


def find_mode(
    posterior: LogPosterior, start: States, covariance: Array, runs: float, rng: Generator
) -> Mode:
    """Maximise the log posterior within `runs`: by Gauss-Newton if it works, else by CMA-ES.

    `covariance` is that of a first step.
    """
    if _is_differentiable(posterior.problem):
        reached, used = _gauss_newton(posterior, start, covariance, runs)
        if isinstance(reached, Mode):
            return reached
        start, runs = reached, runs - used
    return _cma_es(posterior, start, covariance, runs, rng)


def _gauss_newton(
    posterior: LogPosterior, state: States, covariance: Array, runs: float
) -> tuple[Mode | States, int]:
    """Trust-region Gauss-Newton: the mode or, failing that, the last state; and the runs used."""
    n, used = len(covariance), 0
    h, radius = np.full(n, _MAX_DIFFERENCE_STEP), math.sqrt(np.trace(covariance) / n)
    while used + n + _RADIUS_FACTORS.size <= runs:
        model, used = _quadratic_model(posterior, state, h), used + n
        if model is None:
            break
        gradient, eigenvalues, vectors = model
        laplace = Component(state.z[0], (vectors / eigenvalues) @ vectors.T)
        gradient = gradient @ vectors
        predicted = gradient @ (gradient / eigenvalues) / 2  # by the full Newton step
        if predicted < _MIN_PREDICTED_INCREASE:
            return Mode(state, laplace), used
        h = np.minimum(_DIFFERENCE_STEP / np.sqrt(vectors**2 @ eigenvalues), _MAX_DIFFERENCE_STEP)
        for _ in range(_MAX_REJECTIONS):
            candidates = [
                damped_step(-gradient, eigenvalues, each, tolerance=_BOUNDARY_TOLERANCE)[0]
                for each in radius * _RADIUS_FACTORS
            ]
            steps = np.unique(candidates, axis=0)
            trials, used = posterior.at(state.z + steps @ vectors.T), used + len(steps)
            best = int(trials.log_posterior.argmax())
            if trials.log_posterior[best] > state.log_posterior[0]:
                state, radius = trials.take(np.array([best])), float(np.linalg.norm(steps[best]))
                break
            radius = float(np.linalg.norm(steps, axis=1).min()) / _RADIUS_DECREASE
        else:
            # A typical draw lies n / 2 below the mode.
            return (Mode(state, laplace) if predicted < n / 2 else state), used
    return state, used


def _quadratic_model(
    posterior: LogPosterior, state: States, h: Array
) -> tuple[Array, Array, Array] | None:
    """The log posterior's gradient, and the eigenvalues and eigenvectors of minus its Hessian.

    The residuals are linearised by forward differences with steps `h`, at one run a parameter.
    Any likelihood is then differentiated on that linear model, with no more runs.
    """
    problem = posterior.problem

    def residuals_at(offsets: Array) -> Array:
        points = np.concatenate([state.points, problem.from_normal(state.z + offsets[1:])])
        found = [run.residuals for run in posterior.evaluator.map(points)]
        failed = any(each is None for each in found)
        return np.full((len(found), 1), np.nan) if failed else np.array(found)

    residuals, differences = forward_differences(residuals_at, np.diag(h))
    if np.isnan(residuals).all():
        return None
    n, identity = h.size, np.eye(h.size)
    i, j = np.triu_indices(n, 1)
    stencil = np.concatenate([np.zeros((1, n)), identity, -identity, identity[i] + identity[j]])
    z = state.z + stencil * h
    values = -(z**2).sum(axis=1) / 2 + [
        problem.log_likelihood(problem.values(point), residuals + offset @ differences)
        for point, offset in zip(problem.from_normal(z), stencil, strict=True)
    ]
    if not np.isfinite(values).all():
        return None
    forward, backward, mixed = np.split(values[1:] - values[0], [n, 2 * n])
    precision = np.diag(-(forward + backward))
    precision[i, j] = precision[j, i] = forward[i] + forward[j] - mixed
    eigenvalues, vectors = np.linalg.eigh(precision / np.outer(h, h))
    gradient = (forward - backward) / (2 * h)
    return gradient, np.maximum(np.abs(eigenvalues), _PRIOR_PRECISION), vectors


def _cma_es(
    posterior: LogPosterior, start: States, covariance: Array, runs: float, rng: Generator
) -> Mode:
    """CMA-ES, until the log posterior rises by less than its standard deviation at stationarity."""
    n, seen, best = len(covariance), [start], [float(start.log_posterior[0])]
    sigma, population = math.sqrt(np.trace(covariance) / n), default_population(n)
    strategy = CmaStrategy(start.z[0], sigma, population, rng, covariance / sigma**2)
    patience, deviation = 3 + n, max(1.0, math.sqrt(n / 2))  # generations; that of chi²/2
    while len(seen) * population <= runs and not (len(seen) > 1 and strategy.should_stop()):
        seen.append(posterior.at(strategy.ask()))
        values = seen[-1].log_posterior
        strategy.tell(seen[-1].z, np.argsort(-values, kind="stable").tolist())
        best.append(max(best[-1], float(values.max())))
        has_gathered = (
            posterior.problem.stochastic or np.sort(values)[-3] > best[-1] - 2 * deviation
        )
        if len(best) > patience and best[-1] - best[-1 - patience] < deviation and has_gathered:
            break
    return _laplace_from_samples(States.joined(seen), covariance)


def _laplace_from_samples(seen: States, covariance: Array) -> Mode:
    """From the states near the best; `covariance` stands where there are too few."""
    n, seen = len(covariance), seen.take(np.argsort(-seen.log_posterior, kind="stable"))
    drops = seen.log_posterior[0] - seen.log_posterior
    typical = int((drops < typical_drop(n)).sum())
    near = seen.take(slice(min(max(typical, 2 * n + 2), int(np.isfinite(drops).sum()))))
    if len(near.runs) > n + 1:
        covariance = np.atleast_2d(np.cov(near.z, rowvar=False))
    normal = Component(near.z[: max(1, typical // _ELITE_DIVISOR)].mean(axis=0), covariance)
    if n <= _MAX_QUADRATIC_DIMENSION and typical > (n + 1) * (n + 2):  # twice the coefficients
        normal = _fit_quadratic(normal, near)
    return Mode(seen.take(slice(1)), normal)


def _fit_quadratic(initial: Component, near: States) -> Component:
    """The covariance from a least-squares quadratic through the log posterior, whitened first."""
    n, values = initial.mean.size, near.log_posterior - near.log_posterior[0]
    x = np.linalg.solve(initial.root, (near.z - initial.mean).T).T
    i, j = np.triu_indices(n)
    design = np.column_stack([x[:, i] * x[:, j], x, np.ones(len(x))])
    upper = np.zeros((n, n))
    upper[i, j] = -np.linalg.lstsq(design, values)[0][: i.size]
    eigenvalues, vectors = np.linalg.eigh(upper + upper.T)
    whitened = (vectors / np.maximum(eigenvalues, 1 / _MAX_WIDENING**2)) @ vectors.T
    return Component(initial.mean, initial.root @ whitened @ initial.root)
