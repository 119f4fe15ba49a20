"""A local fit from a start, where some parameters have no bounds.

A sum of squares is first minimised by Levenberg-Marquardt, as SciPy's `curve_fit` does: its steps
have no limit and no scale of their own. The trust-region solver, which copes with any loss, with
noise and with failures, goes on in a box about the best point. The box follows that point until it
rests there.
"""

import contextlib
import dataclasses
import math

import numpy as np
from numpy.random import Generator

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.optimise._local_fit import STALLED, better_neighbour, solve
from calibrant.methods.optimise._objective.objective import ScaledObjective
from calibrant.methods.optimise._objective.starts import StartSampler
from calibrant.methods.optimise._stored_start import with_stored_start
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array

# Heuristic constants.
_REACH = 100.0  # of the box, in sizes of the value at its centre
_SETTLED = 10.0  # factor within which a value must stay of that size
_MAX_BOXES = 30
_POOR_FIT = 0.25  # share of the observations' variance left unexplained
_MIN_GAIN = 1e-6  # relative fall in the loss that counts as progress, or as an effect
_DECADES = 12  # either side of its start, over which a parameter with no effect is tried
_MAX_STEPS = 200  # of Levenberg-Marquardt, which may crawl where the trust region does not
_DIFFERENCE = 1.5e-8  # relative step; the square root of a double's precision, as in MINPACK
_FAILED = 1e100  # each residual of a failed run, so that the step to it is rejected

_LOCAL = "With no bounds the fit is local: give min and max to look for a better minimum"
_RUNAWAY = "the loss goes on falling as a parameter grows or vanishes; give it bounds"


def search_unbounded(problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
    """The minimum nearest the start; or nearest a rescaled start, if that lay on a plateau."""
    evaluator.publish(Findings(plan="one local search from the start, as bounds are left out"))
    start = with_stored_start(problem, evaluator).start
    reason = _descend(problem, evaluator, rng, start)
    if _can_leap(problem) and (best := evaluator.best) and _is_poor(problem, best):
        # A long step may have crossed a pole, which the trust region's short ones do not.
        cautious = _follow(problem, evaluator, rng, start)
        reason = reason if evaluator.best is best else cautious
    for _ in range(0 if problem.stochastic else problem.dimension):
        if (better := _off_plateau(problem, evaluator)) is None:
            break
        reason = _descend(problem, evaluator, rng, better)
    if reason in (STALLED, _RUNAWAY):
        return Findings(reason=reason.replace("try auto", "give bounds"), converged=False)
    return Findings(reason=f"{reason}. {_LOCAL}", converged=True)


def _descend(problem: Problem, evaluator: Evaluator, rng: Generator, point: Array) -> str:
    if _can_leap(problem) and (first := evaluator.map([point])[0]).ok:
        point = _levenberg_marquardt(problem, evaluator, first).point
    return _follow(problem, evaluator, rng, point)


def _can_leap(problem: Problem) -> bool:
    return problem.is_least_squares and not (problem.stochastic or problem.rounds)


def _is_poor(problem: Problem, run: Run) -> bool:
    return run.residuals is not None and any(
        np.mean((simulated - term.observed) ** 2) > _POOR_FIT * np.var(term.observed) > 0
        for term, simulated in problem.split(run.residuals)
    )


def _follow(problem: Problem, evaluator: Evaluator, rng: Generator, point: Array) -> str:
    """Trust-region searches, each in a box about the end of the last."""
    for _ in range(_MAX_BOXES):
        objective = ScaledObjective(_boxed(problem, point), evaluator, guess_logs=False)
        [start] = objective.run([point])
        if not start.ok:
            nominal = ScaledObjective(problem, evaluator)
            point = StartSampler(nominal, rng).sample(problem.dimension + 1)[0].point
            continue
        reason = solve(objective, rng, start, relative=True)
        while better := better_neighbour(objective, StartSampler(objective, rng)):
            reason = solve(objective, rng, better, relative=True)
        best = objective.best or start
        ratios = (_sizes(best.point) / _sizes(point))[problem.unbounded]
        has_settled = ratios.max() < _SETTLED and ratios.min() > 1 / _SETTLED
        is_inside = ratios.max() < _REACH / 2
        has_gained = start.loss - best.loss > _MIN_GAIN * abs(best.loss)
        is_noisy = problem.stochastic and is_inside
        if has_settled or is_noisy or objective.is_exact(best) or (is_inside and not has_gained):
            return reason
        point = best.point
    return _RUNAWAY


def _sizes(point: Array) -> Array:
    return np.where(point == 0, 1.0, np.abs(point))


def _boxed(problem: Problem, point: Array) -> Problem:
    """The problem with bounds about this point, in place of those that it lacks."""
    parameters, reach = dict(problem.parameters), _REACH * _sizes(point)
    low, high = problem.search_limits
    low = np.maximum(low, np.where(problem.logarithmic, point / _REACH, point - reach))
    high = np.minimum(high, point + reach)
    for i in np.flatnonzero(problem.unbounded):
        keys = {"min": float(low[i]), "max": float(high[i]), "start": float(point[i])}
        parameters[problem.names[i]] = dataclasses.replace(problem.free[i], **keys)
    return dataclasses.replace(problem, parameters=parameters)


def _levenberg_marquardt(problem: Problem, evaluator: Evaluator, start: Run) -> Run:
    """The best run of MINPACK's search (Moré, 1978); with any bound, of SciPy's reflective one."""
    from scipy.optimize import least_squares

    assert start.residuals is not None
    weights = problem.weights(start.residuals) if start.loss else None
    if weights is None or not weights.any() or start.residuals.size < problem.dimension:
        return start
    scale, logs, best = np.sqrt(weights / weights.max()), problem.logarithmic, start

    def coordinates(point: Array) -> Array:
        return np.where(logs, np.log(np.where(logs, point, 1.0)), point)

    def residuals_at(xs: Array) -> list[Array | None]:
        nonlocal best
        runs = evaluator.map(np.where(logs, np.exp(np.where(logs, xs, 0.0)), xs))
        best = min([best, *runs], key=lambda run: run.loss)
        return [None if r.residuals is None else scale * problem.clipped(r.residuals) for r in runs]

    def residuals(x: Array) -> Array:
        [found] = residuals_at(x[None]) if np.isfinite(x).all() else [None]
        return np.full(scale.size, _FAILED) if found is None else found

    def jacobian(x: Array) -> Array:
        steps = _DIFFERENCE * np.where(logs, 1.0, _sizes(x))
        steps = np.where(x + steps > high, -steps, steps)
        here, columns = residuals(x), residuals_at(x + np.diag(steps))
        return (
            np.column_stack([(here if each is None else each) - here for each in columns]) / steps
        )

    low, high = map(coordinates, problem.search_limits)
    is_free = np.where(logs, low < math.log(1e-300), np.isinf(low)).all() and np.isinf(high).all()
    keys = {"method": "lm"} if is_free else {"method": "trf", "bounds": (low, high)}
    # It only finds a start for the trust region, so a breakdown of its arithmetic costs nothing.
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        first = np.clip(coordinates(start.point), low, high)
        least_squares(residuals, first, jacobian, x_scale="jac", max_nfev=_MAX_STEPS, **keys)
    return best


def _off_plateau(problem: Problem, evaluator: Evaluator) -> Array | None:
    """A better point, with one parameter that has no effect moved to another decade or sign.

    A rate that is far too large for its times leaves no gradient to follow.
    """
    best = evaluator.best
    if best is None or best.loss == 0:
        return None
    gain, axes = _MIN_GAIN * abs(best.loss), np.eye(problem.dimension, dtype=bool)
    axes = axes[problem.unbounded]
    halved = evaluator.map(np.where(axes, best.point / 2, best.point))
    flat = axes[[abs(run.loss - best.loss) <= gain for run in halved]]
    scaled = np.where(problem.start == 0, 1.0, problem.start)
    for sign in (1, -1):
        factors = sign * 10.0 ** np.arange(-_DECADES, _DECADES + 1)
        points = [np.where(axis, each * scaled, best.point) for axis in flat for each in factors]
        better = min([*halved, *evaluator.map(points)], key=lambda run: run.loss)
        if better.loss < best.loss - gain:
            return better.point
    return None
