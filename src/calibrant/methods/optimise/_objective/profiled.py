"""Variable projection for normal errors: the search leaves out their standard deviations.

With S the sum of squares of the n residuals that share a standard deviation s, their deviance is
S / s**2 + 2 n log s + a constant, which is least at s**2 = S / n, or at a bound. So each run gives
the profile likelihood at its point, and Gauss-Newton with weights 1 / s**2 minimises that.
"""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from calibrant.engine.evaluator import Evaluator
from calibrant.engine.stored_runs import StoredRuns
from calibrant.methods.optimise._objective.objective import ScaledObjective
from calibrant.problem.expression import Expression
from calibrant.problem.findings import Findings, column_for
from calibrant.problem.likelihood import Lognormal, Normal
from calibrant.problem.loss import Term
from calibrant.problem.metrics import METRICS
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.problem.target import Target
from calibrant.series import Array

_TINY = 1e-100  # as in the lognormal likelihood


class NormalDeviance:
    """The profile deviance, of residuals that are in logarithms where errors are lognormal."""

    def __init__(self, problem: Problem, names: list[str]) -> None:
        bounds = [problem.parameters[name].bounds for name in names]
        groups, weights, self.offset = [], [], 0.0
        for term in problem.terms:
            pairs, likelihood = term.calibration, cast(Normal, term.likelihood)
            assert pairs is not None
            group, floor = len(bounds), float(likelihood.spread(pairs, pairs.observed))
            if likelihood.sigma in names:
                group = names.index(likelihood.sigma)
                bounds[group] = (bounds[group][0] or min(floor, bounds[group][1]), bounds[group][1])
            elif likelihood.infers_spread(pairs):
                bounds.append((floor, math.inf))
            else:
                formula = likelihood.expressions.get("sigma")
                fixed = formula(problem.constants) if formula else likelihood.sigma or 1.0
                bounds.append((float(fixed), float(fixed)))
            groups += [group] * pairs.observed.size
            weights += [term.weight] * pairs.observed.size
            scales = pairs.sigma * (pairs.observed if type(likelihood) is Lognormal else 1.0)
            self.offset += term.weight * float(np.sum(math.log(2 * math.pi) + 2 * np.log(scales)))
        groups += [len(bounds)] * len(problem.penalties)
        weights += [1.0] * len(problem.penalties)
        self._low, self._high = np.array([*bounds, (1.0, 1.0)]).T
        self._groups, self._weights = np.array(groups), np.array(weights)
        self._counts = np.bincount(self._groups, self._weights, self._low.size)
        self.is_valid = bool((self._low > 0).all())
        self.size = float(self._counts.sum())
        self.is_fixed = bool((self._low == self._high).all())

    def at(self, residuals: Array) -> tuple[float, Array]:
        """The least deviance, and the standard deviations that give it; the named ones first."""
        squares = np.bincount(self._groups, self._weights * residuals**2, self._low.size)
        sd = np.sqrt(squares / np.maximum(self._counts, _TINY))
        sd = np.minimum(np.maximum(sd, self._low), self._high)
        return float(squares @ sd**-2 + 2 * self._counts @ np.log(sd)) + self.offset, sd

    def weights(self, residuals: Array) -> Array:
        """For iteratively reweighted least squares."""
        weights: Array = self._weights / self.at(residuals)[1][self._groups] ** 2
        return weights

    def scale(self, loss: float) -> float:
        """The change in the deviance for a relative change of 1 in every sum of squares."""
        if not self.is_fixed:
            return self.size
        return max(loss - self.at(np.zeros(self._groups.size))[0], 1e-9 * abs(loss), _TINY)


@dataclass(frozen=True, eq=False, kw_only=True)
class _ReducedProblem(Problem):
    """The problem in the model's parameters alone, as weighted least squares."""

    deviance: NormalDeviance

    def loss_of(self, residuals: Array) -> float:
        return self.deviance.at(residuals)[0]

    def weights(self, residuals: Array) -> Array:
        return self.deviance.weights(residuals)


class _ReducedEvaluator:
    """An `Evaluator` of the reduced problem. Each run is made with the best run's deviations."""

    def __init__(
        self, problem: Problem, evaluator: Evaluator, names: list[str], deviance: NormalDeviance
    ) -> None:
        self._problem, self._evaluator = problem, evaluator
        self._names, self._deviance = names, deviance
        self._profiled = [problem.slices[name].start for name in names]
        self.searched = np.delete(np.arange(problem.dimension), self._profiled)
        self._best, self._best_loss, self._lowest_stored = problem.start.copy(), math.inf, math.inf
        self._deviations: dict[float, Array] = {}  # by the loss that they give

    def __getattr__(self, name: str) -> Any:
        return getattr(self._evaluator, name)

    def map(self, points: Iterable[Array]) -> list[Run]:
        return [self._reduced(run) for run in self._evaluator.map(list(map(self._whole, points)))]

    def keep(self, point: Array) -> Run:
        return self._reduced(self._evaluator.keep(self._whole(point)))

    def stored_runs(self) -> StoredRuns:
        stored, own = self._evaluator.stored_runs(), self.searched
        earlier = stored.earlier and dataclasses.replace(
            stored.earlier, lower=stored.earlier.lower[own], upper=stored.earlier.upper[own]
        )
        return dataclasses.replace(
            stored,
            runs=sorted(map(self._reduced, stored.runs), key=lambda run: run.loss),
            starts=[start[own] for start in stored.starts],
            earlier=earlier,
        )

    def publish(self, findings: Findings) -> None:
        if self._names and (minima := findings.tables.get("minima")):
            found = np.array([self._deviations[loss] for loss in minima["loss"]]).T.tolist()
            added = {
                column_for(n, {"starts"}): sd for n, sd in zip(self._names, found, strict=True)
            }
            order = [column_for(name, {"starts"}) for name in self._problem.slices]
            table = {name: added.get(name) or minima[name] for name in (*order, *minima)}
            findings = dataclasses.replace(findings, tables={**findings.tables, "minima": table})
        self._evaluator.publish(findings)

    def finish(self) -> None:
        """Run the best point with its own deviations, unless a run has come as low."""
        if self._names and self._best_loss < self._lowest_stored:
            self._evaluator.map([self._best])

    def _whole(self, point: Array) -> Array:
        whole = self._best.copy()
        whole[self.searched] = point
        return whole

    def _reduced(self, run: Run) -> Run:
        point = run.point[self.searched]
        if not run.ok or run.residuals is None:
            return dataclasses.replace(run, point=point)
        parts, start = [], 0
        for term in self._problem.terms:
            own = run.residuals[start : (start := start + term.observed.size)]
            if type(term.likelihood) is Lognormal and term.calibration:
                own = np.log(np.maximum(1 + own / term.observed, _TINY)) / term.calibration.sigma
            parts.append(own)
        penalties = run.residuals[run.residuals.size - len(self._problem.penalties) :]
        residuals = np.concatenate([*parts, penalties])
        loss, sd = self._deviance.at(residuals)
        self._deviations[loss] = sd[: len(self._names)]
        self._lowest_stored = min(self._lowest_stored, run.loss)
        if loss < self._best_loss:
            self._best, self._best_loss = run.point.copy(), loss
            self._best[self._profiled] = self._deviations[loss]
        return dataclasses.replace(run, point=point, loss=loss, residuals=residuals)


class ProfiledObjective(ScaledObjective):
    """The profile deviance on the cube of the parameters that are not standard deviations."""

    def __init__(self, problem: Problem, evaluator: Evaluator, names: list[str]) -> None:
        self._deviance = NormalDeviance(problem, names)
        self._view = _ReducedEvaluator(problem, evaluator, names, self._deviance)
        reduced = _ReducedProblem(
            {name: each for name, each in problem.parameters.items() if name not in names},
            problem.constraints,
            {name: _as_least_squares(target) for name, target in problem.targets.items()},
            problem.experiments,
            problem.penalties,
            deviance=self._deviance,
        )
        super().__init__(reduced, cast(Evaluator, self._view))

    def loss_scale(self, loss: float) -> float:
        return self._deviance.scale(loss)

    def finish(self) -> None:
        self._view.finish()


def objective_for(problem: Problem, evaluator: Evaluator) -> ScaledObjective:
    """The profiled objective where its closed form holds, and else the plain one."""
    is_plain = problem.stochastic or problem.has_arrays or problem.covariances
    if not is_plain and problem.terms and all(map(_is_normal, problem.terms)):
        names = sorted(problem.used_by_likelihoods(in_loss=True) - problem.constants.keys())
        if _are_only_deviations(problem, names) and NormalDeviance(problem, names).is_valid:
            return ProfiledObjective(problem, evaluator, names)
    return ScaledObjective(problem, evaluator)


def _is_normal(term: Term) -> bool:
    kind, comparison = type(term.likelihood), term.target.comparison
    return (
        term.by_likelihood
        and (kind is Normal or (kind is Lognormal and comparison.transform is None))
        and cast(Normal, term.likelihood).relative is None
        and not term.sides.any()
    )


def _are_only_deviations(problem: Problem, names: list[str]) -> bool:
    """Whether each is a continuous parameter that stands alone as a sigma, and nowhere else."""
    sigmas = [each.text for term in problem.terms for each in term.likelihood.expressions.values()]
    formulas = [
        *problem.constraints.values(),
        *(each.expression for each in problem.penalties.values()),
        *(each.expression for each in problem.parameters.values() if each.expression),
        *(text for text in sigmas if text not in names),
    ]
    return (
        len(names) < problem.dimension
        and problem.unused_by_model.issuperset(names)
        and not any(Expression(text).names.intersection(names) for text in formulas)
        and not any(problem.parameters[name].discrete for name in names)
        and all(problem.parameters[name].decimals is None for name in names)
    )


def _as_least_squares(target: Target) -> Target:
    comparison = target.comparison
    if type(target.likelihood) is Lognormal:
        comparison = comparison.model_copy(update={"transform": "log"})
    return dataclasses.replace(
        target, metric=METRICS["sse"], likelihood=None, comparison=comparison
    )
