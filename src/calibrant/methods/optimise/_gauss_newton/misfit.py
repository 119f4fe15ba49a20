"""The misfit as a weighted sum of squares, in the prior's transformed coordinates."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.optimise._gauss_newton import constants
from calibrant.methods.optimise._gauss_newton.options import Regularisation
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array


@dataclass(frozen=True, eq=False)
class Iterate:
    """A successful run at `x`. `extra` are the residuals of the groups that regularise."""

    x: Array
    run: Run
    residuals: Array
    extra: Array
    misfit: float


class Misfit:
    """Runs the model, and says what its residuals count for.

    Without regularisation the misfit is the study's loss. With it, the misfit is chi-squared,
    whatever the metric, so that the weight of the prior has its statistical meaning.
    """

    def __init__(
        self, problem: Problem, evaluator: Evaluator, options: Regularisation | None
    ) -> None:
        self.problem, self.evaluator, self.options = problem, evaluator, options
        self.prior = (problem if options else _with_guessed_logs(problem)).gaussian_prior
        self._start = self.prior.transform(problem.start)
        self._bounds = _bounds(problem)
        self.lower, self.upper = map(self.prior.transform, self._bounds)
        sizes = [term.observed.size for term in problem.terms] + [1] * len(problem.penalties)
        groups = [term.name for term in problem.terms] + penalty_groups(problem)
        weights = [term.weight for term in problem.terms] + [1.0] * len(problem.penalties)
        self.is_extra = np.repeat([bool(options and g in options.groups) for g in groups], sizes)
        every = np.repeat(weights, sizes)
        self._extra_scale = np.sqrt(every[self.is_extra])
        self.fixed_weights: Array = every[~self.is_extra]
        self.count = int(np.count_nonzero(self.fixed_weights))
        self.has_sigma = all(
            term.calibration.has_sigma
            for term in problem.terms
            if term.calibration and term.weight and not (options and term.name in options.groups)
        )

    def scale(self, x: Array) -> Array:
        """Each coordinate's typical change: its prior sd, unless that comes from idle bounds."""
        size = np.maximum(np.abs(x), np.abs(self._start))
        size = np.where((size > 0) & ((self.lower >= 0) | (self.upper <= 0)), size, size + 1)
        sd = self.prior.sd
        linear = np.where(sd > constants.IDLE_BOUNDS * size, size, sd)
        return np.where(self.prior.logarithmic, np.minimum(sd, constants.MAX_LOG_SCALE), linear)

    def evaluate(self, xs: Iterable[Array], base: Iterate) -> Iterator[Iterate | None]:
        """Run points lazily. A coordinate shared with `base` keeps its value to the bit."""
        points = (np.where(x == base.x, base.run.point, self._point(x)) for x in xs)
        return map(self.iterate, self.evaluator.stream(points))

    def iterate(self, run: Run) -> Iterate | None:
        """None if the run failed or was refused."""
        if not run.ok or run.residuals is None:
            return None
        own = run.residuals[~self.is_extra]
        extra = self._extra_scale * self.problem.clipped(run.residuals)[self.is_extra]
        misfit = self.of(own) if self.options else run.loss
        return Iterate(self.prior.transform(run.point), run, own, extra, misfit)

    def of(self, residuals: Array) -> float:
        """The misfit of a run's residuals, or of predicted ones."""
        with np.errstate(all="ignore"):
            found = (
                float(self.weights(residuals) @ residuals**2)
                if self.options
                else self.problem.loss_of(residuals)
            )
        return found if math.isfinite(found) else math.inf

    def weights(self, residuals: Array) -> Array:
        """Weights w such that sum(w * residuals**2) has the gradient of the misfit."""
        if not self.options:
            weights = self.problem.weights(residuals)
            assert weights is not None
            return weights
        counts = self.problem.clipped(self.padded(residuals))[~self.is_extra] == residuals
        found: Array = self.fixed_weights * counts
        return found

    def norm(self, residuals: Array) -> float:
        """The root of chi-squared."""
        clipped = self.problem.clipped(self.padded(residuals))[~self.is_extra]
        return math.sqrt(self.fixed_weights @ clipped**2)

    @cached_property
    def spread(self) -> float:
        """The `norm` of the observations' deviations from their targets' means."""
        terms = self.problem.terms
        return math.sqrt(
            sum(term.weight * term.observed.size * term.observed.var() for term in terms)
        )

    def padded(self, residuals: Array) -> Array:
        """The residuals as the problem lays them out, with 0 for those that regularise."""
        whole = np.zeros(self.is_extra.size)
        whole[~self.is_extra] = residuals
        return whole

    def _point(self, x: Array) -> Array:
        low, high = self._bounds
        return np.where(x <= self.lower, low, np.where(x >= self.upper, high, self.prior.points(x)))


def penalty_groups(problem: Problem) -> list[str]:
    """Each penalty's group: the part of its name before a slash."""
    return [name.partition("/")[0] for name in problem.penalties]


def _bounds(problem: Problem) -> tuple[Array, Array]:
    """The hard bounds, which a prior may leave infinite; but `limits` are not searched."""
    low, high = (each.copy() for each in problem.hard_bounds)
    start = problem.start
    for name, own in problem.slices.items():
        if problem.parameters[name].limits:
            low[own] = np.minimum(problem.lower[own], start[own])
            high[own] = np.maximum(problem.upper[own], start[own])
    return low, high


def _with_guessed_logs(problem: Problem) -> Problem:
    logs = {
        name: dataclasses.replace(each, scale="log")
        for name, each in problem.parameters.items()
        if each.free
        and not (each.scale or each.prior or each.elements)
        and 0 < each.bounds[0] <= each.bounds[1] / constants.LOG_SCALE_RATIO
    }
    if not logs or problem.covariances:
        return problem
    return dataclasses.replace(problem, parameters={**problem.parameters, **logs})
