"""Two ways up to a peak of the posterior: by its slopes, and without them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from calibrant.methods.infer._mcmc.mixture import Component
from calibrant.methods.infer._mcmc.posterior import LogPosterior, States
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array

_NEAR = 0.25  # a rise in log density that is not worth another step
_PROBE, _LONGEST_PROBE = 0.2, 0.01  # of the posterior's width, and of the prior's
_RADII = np.array([2.0, 1.0, 0.3])
_MOST_FOR_QUADRATIC = 30  # parameters


class Mode(NamedTuple):
    """Where a climb ended: the highest state, and the shape around it."""

    top: States
    component: Component

    @property
    def log_mass(self) -> float:
        """Laplace's approximation, but for a constant."""
        return float(self.top.log_posterior[0]) + self.component.log_volume


def has_slopes(problem: Problem) -> bool:
    """Whether the outputs can be expected to change smoothly."""
    return problem.has_residuals and not (problem.stochastic or problem.rounds)


def usual_cost(problem: Problem) -> int:
    """About how many runs a climb takes."""
    size = problem.dimension
    return 8 * (size + 4) if has_slopes(problem) else 10 * size * (size + 3)


def usual_drop(size: int) -> float:
    """How far below its peak a normal posterior's log density nearly always stays."""
    return size + 4 * math.sqrt(size)


def climb(
    posterior: LogPosterior, start: States, shape: Array, runs: float, rng: Generator
) -> Mode:
    """Go up in at most so many runs. `shape` is the covariance of a first step."""
    if has_slopes(posterior.problem):
        peak, used = _newton(posterior, start, shape, runs)
        if isinstance(peak, Mode):
            return peak
        start, runs = peak, runs - used
    return _evolve(posterior, start, shape, runs, rng)


def _newton(
    posterior: LogPosterior, here: States, shape: Array, runs: float
) -> tuple[Mode | States, int]:
    """Gauss-Newton in a trust region. Where slopes mislead, it gives only the state it reached."""
    size, used = len(shape), 0
    probes, radius = np.full(size, _LONGEST_PROBE), math.sqrt(np.trace(shape) / size)
    while used + size + _RADII.size <= runs:
        quadratic, used = _quadratic(posterior, here, probes), used + size
        if quadratic is None:
            break
        slope, bends, directions = quadratic
        component = Component(here.z[0], (directions / bends) @ directions.T)
        along = slope @ directions
        if along @ (along / bends) / 2 < _NEAR:
            return Mode(here, component), used
        probes = np.minimum(_PROBE / np.sqrt(directions**2 @ bends), _LONGEST_PROBE)
        for _ in range(3):
            steps = np.unique([_within(along, bends, each) for each in radius * _RADII], axis=0)
            tried, used = posterior.at(here.z + steps @ directions.T), used + len(steps)
            best = int(tried.log_posterior.argmax())
            if tried.log_posterior[best] > here.log_posterior[0]:
                here, radius = tried.take(np.array([best])), float(np.linalg.norm(steps[best]))
                break
            radius = float(np.linalg.norm(steps, axis=1).min()) / 6
        else:
            return (Mode(here, component) if along @ (along / bends) < size else here), used
    return here, used


def _quadratic(
    posterior: LogPosterior, here: States, probes: Array
) -> tuple[Array, Array, Array] | None:
    """The slope, and the curvatures along their directions, if the outputs were linear.

    It costs a run for each parameter: the likelihood of linear outputs is free.
    """
    problem, moves = posterior.problem, np.diag(probes)
    points = np.concatenate([here.points, problem.from_normal(here.z + moves)])
    runs: list[Run] = posterior.evaluator.map(points)
    residuals = [run.residuals for run in runs if run.residuals is not None]
    if len(residuals) < len(runs):
        return None
    changes = np.array(residuals[1:]) - residuals[0]
    size, unit = probes.size, np.eye(probes.size)
    i, j = np.triu_indices(size, 1)
    counts = np.concatenate([np.zeros((1, size)), unit, -unit, unit[i] + unit[j]])
    z = here.z + counts * probes
    log_posterior = -(z**2).sum(axis=1) / 2 + [
        problem.log_likelihood(problem.values(point), residuals[0] + count @ changes)
        for point, count in zip(problem.from_normal(z), counts, strict=True)
    ]
    if not np.isfinite(log_posterior).all():
        return None
    up, down, both = np.split(log_posterior[1:] - log_posterior[0], [size, 2 * size])
    curvature = np.diag(-(up + down))
    curvature[i, j] = curvature[j, i] = up[i] + up[j] - both
    bends, directions = np.linalg.eigh(curvature / np.outer(probes, probes))
    return (
        (up - down) / (2 * probes),
        np.maximum(np.abs(bends), 1.0),
        directions,
    )  # the prior's is 1


def _within(slope: Array, bends: Array, radius: float) -> Array:
    """The step to the top of a quadratic, damped until it is no longer than `radius`."""
    step, damping = slope / bends, 0.0
    while (length := float(np.linalg.norm(step))) > 1.05 * radius:  # Moré and Sorensen (1983)
        damping += (length / radius - 1) * length**2 / float(step @ (step / (bends + damping)))
        step = slope / (bends + damping)
    return step


def _evolve(
    posterior: LogPosterior, start: States, shape: Array, runs: float, rng: Generator
) -> Mode:
    """CMA-ES, until it rises no faster than a chain at the top would wander."""
    from cmaes import CMA

    size, seen, leaders = len(shape), [start], [float(start.log_posterior[0])]
    width, population = math.sqrt(np.trace(shape) / size), max(6, 4 + int(3 * math.log(size)))
    seed = int(rng.integers(2**31))
    strategy = CMA(start.z[0], width, seed=seed, population_size=population, cov=shape / width**2)
    patience, wander = 3 + size, max(1.0, math.sqrt(size / 2))
    while len(seen) * population <= runs and not (len(seen) > 1 and strategy.should_stop()):
        seen.append(posterior.at(np.array([strategy.ask() for _ in range(population)])))
        z, _, log_posterior, _ = seen[-1]
        ranks = np.argsort(np.argsort(-log_posterior, kind="stable"))
        with np.errstate(all="ignore"):
            strategy.tell(list(zip(z, ranks.astype(float).tolist(), strict=True)))
        leaders.append(max(leaders[-1], float(log_posterior.max())))
        is_near = (
            posterior.problem.stochastic or np.sort(log_posterior)[-3] > leaders[-1] - 2 * wander
        )
        if len(leaders) > patience and leaders[-1] - leaders[-1 - patience] < wander and is_near:
            break
    return _peak_of(States.joined(seen), shape)


def _peak_of(seen: States, shape: Array) -> Mode:
    size, seen = len(shape), seen.take(np.argsort(-seen.log_posterior, kind="stable"))
    drops = seen.log_posterior[0] - seen.log_posterior
    within = int((drops < usual_drop(size)).sum())
    near = seen.take(slice(min(max(within, 2 * size + 2), int(np.isfinite(drops).sum()))))
    if len(near.runs) > size + 1:
        shape = np.atleast_2d(np.cov(near.z, rowvar=False))
    component = Component(near.z[: max(1, within // 4)].mean(axis=0), shape)
    if size <= _MOST_FOR_QUADRATIC and within > (size + 1) * (size + 2):
        component = _fitted(component, near)
    return Mode(seen.take(slice(1)), component)


def _fitted(rough: Component, near: States) -> Component:
    """The bell of a quadratic through the heights, at most three times as wide as the rough one."""
    size = rough.mean.size
    x = np.linalg.solve(rough.root, (near.z - rough.mean).T).T
    i, j = np.triu_indices(size)
    terms = np.column_stack([x[:, i] * x[:, j], x, np.ones(len(x))])
    curvature = np.zeros((size, size))
    curvature[i, j] = -np.linalg.lstsq(terms, near.log_posterior - near.log_posterior[0])[0][
        : i.size
    ]
    bends, directions = np.linalg.eigh(curvature + curvature.T)
    inner = (directions / np.maximum(bends, 1 / 9)) @ directions.T
    return Component(rough.mean, rough.root @ inner @ rough.root)
