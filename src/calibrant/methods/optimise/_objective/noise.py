"""Estimate the objective's noise level, and tell random noise from rounding."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._objective.objective import (
    EvaluatedPoint,
    NoiseLevel,
    ScaledObjective,
)
from calibrant.series import Array

# Heuristic constants. A spacing is that of equidistant points, in the cube.
_POINTS, _ORDER, _SPACINGS = 6, 4, (1e-3, 1e-2)  # the wider spacing is for a loss that looks flat
_FINE_POINTS, _FINE_SPACING = 4, 1e-8  # the test for randomness
_RANDOM_SHARE = 0.02  # noise is random if this share of it persists at the fine spacing
_NOISY = 2e-3  # relative noise in the loss above which single runs cannot be compared
_NEGLIGIBLE = 0.1 * _NOISY  # below it, randomness is not tested
_MAX_DIRECTIONS = 20  # drawn in search of a feasible one
_SIGN_FLIPS = 3  # wild-bootstrap resamples of the noise


def is_noisy(objective: ScaledObjective) -> bool:
    """Whether random noise is so large that single runs cannot be compared."""
    noise, best = objective.noise, objective.best
    return (
        noise.random and best is not None and noise.loss > _NOISY * objective.loss_scale(best.loss)
    )


def estimate_noise(
    objective: ScaledObjective, at: EvaluatedPoint, axes: Array, rng: Generator
) -> NoiseLevel:
    """Estimate the noise from runs along a short line, after ECnoise (Moré and Wild 2011).

    High-order differences remove the smooth part. A stochastic model is replicated instead.
    """
    if objective.problem.stochastic:
        replicates = objective.run([at.point] * _POINTS)
        return replace(_detrended_noise(objective, replicates, 1, rng), random=True)
    if objective.noise.random:
        noise = estimate_random_noise(objective, at, axes, rng)
        return noise if noise.random else objective.noise
    for spacing in _SPACINGS:
        line = _sample_line(objective, at, spacing * axes, _POINTS, rng)
        if len({each.loss for each in line}) > 2:
            break
    noise = _detrended_noise(objective, line, _ORDER, rng)
    if noise.loss < _NEGLIGIBLE * objective.loss_scale(at.loss):
        return noise
    fine = estimate_random_noise(objective, at, axes, rng)
    return replace(noise, random=fine.residuals > _RANDOM_SHARE * noise.residuals)


def estimate_random_noise(
    objective: ScaledObjective, at: EvaluatedPoint, axes: Array, rng: Generator
) -> NoiseLevel:
    """The noise among runs that are all but replicates; none if that is not random.

    Kinks, poles and ripples vanish on so fine a scale. A slope gives equal differences, and a jump
    one large difference. Random noise gives large and unequal ones throughout.
    """
    line = _sample_line(objective, at, _FINE_SPACING * axes, _FINE_POINTS, rng)
    residuals = np.array([each.residuals for each in line if each.ok])
    if len(residuals) < _FINE_POINTS - 1:
        return NoiseLevel()
    noise = _detrended_noise(objective, line, 1, rng)
    first, second = (np.linalg.norm(np.diff(residuals, k, axis=0), axis=1) for k in (1, 2))
    if min(np.median(first), second.max()) <= _RANDOM_SHARE * noise.residuals:
        return NoiseLevel()
    return replace(noise, random=True)


def _sample_line(
    objective: ScaledObjective, at: EvaluatedPoint, spacing: Array, count: int, rng: Generator
) -> list[EvaluatedPoint]:
    """Equidistant runs in a random direction. `at` is left out, for its selection bias."""
    cube, n = objective.cube, at.unit.size
    extent = count * np.maximum(spacing, cube.resolution(at.point)) * ~cube.discrete
    for _ in range(_MAX_DIRECTIONS):
        line = extent * rng.uniform(0.5, 1, n) * rng.choice([-1, 1], n)
        line[(at.unit + line < cube.low) | (at.unit + line > cube.high)] *= -1
        if objective.is_feasible(at.unit + line):
            break
    return objective.evaluate(at.unit + np.outer(np.arange(1, count + 1) / count, line), at)


def _detrended_noise(
    objective: ScaledObjective, line: list[EvaluatedPoint], order: int, rng: Generator
) -> NoiseLevel:
    """What is left of the residuals once a polynomial of degree `order` - 1 is removed."""
    ok = [i for i, each in enumerate(line) if each.ok]
    if len(ok) <= order:
        return NoiseLevel()
    residuals = np.array([line[i].residuals for i in ok])
    basis = np.linalg.qr(np.vander(np.array(ok, dtype=float), order), mode="complete")[0]
    contrasts = basis[:, order:].T @ residuals
    # So few losses would estimate their deviation poorly, so the noise is resampled.
    signs = [1, *rng.choice([-1, 1], (_SIGN_FLIPS, contrasts.shape[1]))]
    mean = residuals.mean(axis=0)
    effects = [
        (objective.loss_of(mean + sign * row) - objective.loss_of(mean - sign * row)) / 2
        for row in contrasts
        for sign in signs
    ]
    deviation = math.hypot(*filter(math.isfinite, effects)) / math.sqrt(len(effects))
    if order == 1:
        deviation = max(deviation, float(np.std([line[i].loss for i in ok], ddof=1)))
    return NoiseLevel(float(np.linalg.norm(contrasts)) / math.sqrt(len(contrasts)), deviation)
