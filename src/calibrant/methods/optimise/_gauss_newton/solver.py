"""Levenberg-Marquardt with Broyden updates, for when a Jacobian costs far more than a step.

After each Jacobian, long steps are tried, and each updates it, until they stall. The next
derivatives are then the cheapest that may do: none, if one run shows that the Jacobian still
holds; those along its right singular vectors, as in SVD-assist (Tonkin and Doherty 2005); all of
them; or those along random directions, if the budget has no room for all.
"""

import math
from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._gauss_newton import constants
from calibrant.methods.optimise._gauss_newton.jacobian import Jacobian
from calibrant.methods.optimise._gauss_newton.misfit import Iterate, Misfit
from calibrant.methods.optimise._gauss_newton.regularisers import (
    GroupRegulariser,
    PriorRegulariser,
    Regulariser,
)
from calibrant.methods.optimise._gauss_newton.step import DampedStep, Linearisation
from calibrant.series import Array

Ending: TypeAlias = Literal["exact", "minimum", "slow", "blocked"]


class GaussNewtonSolver:
    """Minimises misfit + `weight` x regularisation. `on_move` is called for each new `centre`.

    `weight` is None before the first step.
    """

    def __init__(self, misfit: Misfit, start: Iterate, rng: Generator) -> None:
        self.misfit, self.first, self.centre = misfit, start, start
        self.jacobian = Jacobian(misfit, start, rng)
        self.weight: float | None = None
        self.on_move: Callable[[], None] = lambda: None
        self._rng, self._size = rng, start.x.size
        self._radius = constants.INITIAL_RADIUS * math.sqrt(self._size)
        self._is_blocked, self._max_scale = False, np.full(self._size, np.inf)
        self._regulariser = self._new_regulariser()

    def solve(self) -> Ending:
        """Go on until no step helps. It is "blocked" if the last steps failed or were refused."""
        self.jacobian.choose_difference(self.centre)
        gain, slow = 0.0, 0
        tolerance = (
            constants.EXACT if self.misfit.count > self._size else constants.EXACT_IF_NOT_UNIQUE
        )
        while not self._is_exact(tolerance):
            is_trusted = self._refresh(gain)
            before, self._regulariser = self.centre, self._new_regulariser()
            self._descend(is_trusted=is_trusted)
            gain = self._gain_since(before)
            if is_trusted and gain < constants.CONVERGED:
                return "blocked" if self._is_blocked else "minimum"
            if gain >= self._slow_gain():
                slow = 0
            elif is_trusted and (slow := slow + 1) == constants.SLOW_JACOBIANS:
                return "blocked" if self._is_blocked else "slow"
        return "exact"

    def penalty(self, at: Iterate) -> float:
        """The regularisation term, without its weight."""
        return float(np.sum(self._regulariser.residuals(at) ** 2))

    def _refresh(self, gain: float) -> bool:
        """Get derivatives at the centre, and say whether all of them are known to hold there."""
        jacobian, misfit, at = self.jacobian, self.misfit, self.centre
        if jacobian.holds(at):
            return True
        scale = misfit.scale(at.x)[:, None]
        is_narrow = misfit.count <= constants.SUBSPACE_SHARE * self._size
        if jacobian.measured is not None and is_narrow and gain >= constants.SUBSPACE_GAIN:
            rows = jacobian.matrix[misfit.fixed_weights > 0]
            jacobian.measure_along(at, np.linalg.qr(rows.T * scale)[0] / scale)
            return False
        remaining = misfit.evaluator.remaining
        # The groups' own derivatives come only with a full Jacobian.
        if remaining >= self._size + constants.SPARE_RUNS or (
            at.extra.size and jacobian.measured is None
        ):
            jacobian.measure(at)
            norms = np.sqrt(misfit.fixed_weights @ jacobian.matrix**2)
            if effect := constants.MAX_EFFECT * misfit.norm(self.first.residuals):
                self._max_scale = np.divide(effect, norms, self._max_scale, where=norms > 0)
            return True
        count = math.ceil(constants.SUBSPACE_SHARE * min(max(remaining, 1), self._size))
        count = min(count, constants.MAX_DIRECT_RANK)
        jacobian.measure_along(at, self._rng.standard_normal((self._size, count)) / scale)
        return False

    def _descend(self, *, is_trusted: bool) -> None:
        """Take steps. A trusted Jacobian is not updated, nor left, before one succeeds."""
        patience = min(max(self._size // 10, constants.MIN_PATIENCE), constants.MAX_PATIENCE)
        stalled = min(patience / self._size, constants.STALLED)  # a Jacobian would do as well
        centres, longest, model = [self.centre], 0.0, None
        initial, self._is_blocked = self._radius, False
        while self._radius > constants.MIN_DIFFERENCE * self.jacobian.difference:
            is_fresh = is_trusted and not longest
            model = model if model and is_fresh else self._linearise(is_fresh=is_fresh)
            ladder = constants.RADIUS_LADDER[: self.misfit.evaluator.workers]
            steps = [model.step(self._radius * factor) for factor in ladder]
            if not (useful := [step for step in steps if self._is_worth_a_run(step)]):
                if steps[0].predicted >= 0 or not steps[0].length:
                    self.weight = steps[0].weight
                    break
                self._radius = constants.SHRINK * min(steps[0].length, self._radius)  # was clipped
                continue
            longest = max(longest, self._try(useful, may_update=not is_fresh))
            if is_trusted and not longest:
                continue
            centres.append(self.centre)
            if self._is_exact(constants.ROUNDING) or (
                len(centres) > patience and self._gain_since(centres[-patience - 1]) < stalled
            ):
                break
        # What shrank the radius at the end was the Jacobian's age.
        self._radius = max(self._radius, longest or initial)

    def _try(self, steps: list[DampedStep], *, may_update: bool) -> float:
        """Run the steps, move to the best, and adapt the radius. Return the length moved."""
        centre = self.centre
        runs = list(self.misfit.evaluate([step.x for step in steps], centre))
        self.weight = steps[0].weight
        step, best = min(zip(steps, runs, strict=True), key=lambda pair: self._objective(pair[1]))
        best = best and self._corrected(best, step)
        reduction = self._reduction(best)
        self._is_blocked |= best is None
        if best is None or reduction <= 0:
            step, run = min(zip(steps, runs, strict=True), key=lambda pair: pair[0].length)
            if run and may_update and run.misfit <= constants.MAX_SECANT_RISE * centre.misfit:
                self.jacobian.update(centre, run, self._scale())
            self._radius = constants.SHRINK * min(step.length, self._radius)
            return 0.0
        if reduction < constants.POOR_RATIO * step.predicted:
            self._radius = math.sqrt(constants.SHRINK) * step.length
        elif reduction > constants.GOOD_RATIO * step.predicted:
            self._radius = max(self._radius, constants.GROW * step.length)
        self.jacobian.update(centre, best, self._scale())
        self.centre = best
        self.on_move()
        return step.length

    def _corrected(self, trial: Iterate, step: DampedStep) -> Iterate:
        """Second-order corrections: ever shorter steps back to the floor of a curved valley."""
        radius = step.length
        for _ in range(constants.MAX_CORRECTIONS):
            if self._reduction(trial) >= constants.GOOD_RATIO * step.predicted:
                break
            radius *= constants.CORRECTION
            back = self._around(trial).step(radius, step.weight)
            if self._reduction(trial) + back.predicted < constants.GOOD_RATIO * step.predicted:
                break
            [run] = self.misfit.evaluate([back.x], trial)
            achieved = self._reduction(run) - self._reduction(trial)
            trial = run if run and achieved > 0 else trial
            if achieved < constants.GOOD_RATIO * back.predicted:
                break
        return trial

    def _reduction(self, at: Iterate | None) -> float:
        return self._objective(self.centre) - self._objective(at)

    def _linearise(self, *, is_fresh: bool) -> Linearisation:
        """A fresh Jacobian is factorised in full, unless a Krylov subspace does well."""
        model = self._around(self.centre)
        if is_fresh and min(self.misfit.count, self._size) > constants.MAX_DIRECT_RANK:
            step = model.step(self._radius)
            if step.predicted < constants.SUBSPACE_GAIN * self._objective(self.centre, step.weight):
                return self._around(self.centre, exact=True)
        return model

    def _new_regulariser(self) -> Regulariser:
        """Without Tikhonov regularisation, it only says which of many equal steps is shortest."""
        misfit, options = self.misfit, self.misfit.options
        if options and options.groups:
            return GroupRegulariser(self.jacobian.extra, misfit.scale(self.centre.x))
        prior = misfit.prior
        return PriorRegulariser(prior if options else prior.with_sd(self._scale()))

    def _around(self, at: Iterate, *, exact: bool = False) -> Linearisation:
        parts = self.misfit, self._regulariser, self.jacobian.matrix
        return Linearisation(*parts, at, self._scale(), self.weight or 0.0, exact=exact)

    def _scale(self) -> Array:
        """The trust region's axes: typical changes, but shorter for the most sensitive."""
        return np.asarray(np.minimum(self.misfit.scale(self.centre.x), self._max_scale))

    def _objective(self, at: Iterate | None, weight: float | None = None) -> float:
        weight = self.weight if weight is None else weight
        if at is None:
            return math.inf
        return at.misfit + weight * self.penalty(at) if weight else at.misfit

    def _is_worth_a_run(self, step: DampedStep) -> bool:
        return step.predicted > constants.NEGLIGIBLE * self._objective(self.centre, step.weight)

    def _slow_gain(self) -> float:
        """A fit with no unique minimum may crawl for ever. Regularisation may give it one."""
        pull = self._objective(self.centre) - self.centre.misfit
        is_held = pull > constants.SLOW * self.centre.misfit
        return min(constants.SLOW_IF_HELD if is_held else constants.SLOW, 1 / self.misfit.count)

    def _gain_since(self, earlier: Iterate) -> float:
        before = self._objective(earlier)
        return 1 - self._objective(self.centre) / before if before else 0.0

    def _is_exact(self, tolerance: float) -> bool:
        """Whether the residuals are as good as zero, where nothing else is asked for."""
        misfit, options = self.misfit, self.misfit.options
        if options and (options.weight or (options.is_tikhonov and self.weight is None)):
            return False
        first = misfit.norm(self.first.residuals)  # which alone says little, as it may be huge
        enough = max(tolerance * min(first, misfit.spread), constants.ROUNDING * min(first, 1.0))
        return misfit.norm(self.centre.residuals) <= enough
