"""The multistart's schedule: which search comes next."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import get_args

import numpy as np
from numpy.random import Generator

from calibrant.methods.optimise._cma_search import CmaSearch
from calibrant.methods.optimise._effort import EffortSettings
from calibrant.methods.optimise._multistart import constants as const
from calibrant.methods.optimise._multistart.early_termination import solve_with_early_termination
from calibrant.methods.optimise._multistart.local_minima import LocalMinima, Minimum
from calibrant.methods.optimise._multistart.polish import polish, polish_nonsmooth
from calibrant.methods.optimise._multistart.scalar import (
    search_by_surrogate,
    solve_scalar,
    suits_surrogate,
)
from calibrant.methods.optimise._objective.noise import estimate_noise, is_noisy
from calibrant.methods.optimise._objective.objective import EvaluatedPoint, ScaledObjective, loss_at
from calibrant.methods.optimise._objective.starts import StartDistribution, StartSampler
from calibrant.methods.optimise._objective.unit_cube import Mask
from calibrant.methods.optimise._trust_region.constants import LOCAL_RADIUS
from calibrant.methods.optimise._trust_region.solver import TrustRegionSolver
from calibrant.numerics.cma import default_population
from calibrant.problem.findings import Findings

EXACT = "the model matches the observations exactly"


class Multistart:
    """Multistart of the trust-region solver, with concurrent searches where there are workers.

    While the starts agree, all are independent. While most differ, half of them perturb the
    incumbent, as in basin hopping (Wales and Doye 1997). If hits stay rare, CMA-ES gets a share
    of the runs. With no `effort` it never stops. `first` takes the place of the user's start.
    """

    def __init__(
        self,
        objective: ScaledObjective,
        rng: Generator,
        effort: EffortSettings | None,
        first: EvaluatedPoint | None = None,
    ) -> None:
        self._objective, self._rng, self._effort = objective, rng, effort
        self._tolerance = effort.tolerance if effort else const.POLISH_TOLERANCE
        self._starts, self._minima = StartSampler(objective, rng), LocalMinima(objective)
        self._distributions = itertools.cycle(get_args(StartDistribution))
        self._dimension, self._workers_each = objective.problem.dimension, 1
        self._user_start = first
        self._first_starts: list[EvaluatedPoint] = []
        self._cma_searches = self._cma_runs = 0
        self._cma_is_running, self._smooth = False, True
        # State of the incumbent: suspect parameters, and pending refinement.
        self._suspects = np.zeros(self._dimension, dtype=bool)
        self._neighbours: list[tuple[EvaluatedPoint, Mask]] = []
        self._solver: TrustRegionSolver | None = None  # that found it
        self._relative = self._polished = self._polished_nonsmooth = False

    def run(self) -> str:
        """Search until there is a reason to stop, and return it; empty if the loss is noisy."""
        evaluator = self._objective.evaluator
        self._initialise()
        while not is_noisy(self._objective):
            workers, concurrency = evaluator.workers, self._concurrency()
            if not (reason := self._stop_reason()):
                self._workers_each = workers // concurrency
                evaluator.gather([partial(self._search_loop, workers)] * concurrency)
            elif self._polished and (self._polished_nonsmooth or self._is_precise()):
                return reason
            else:
                self._workers_each = workers
                self._polish()
        return ""

    def _is_precise(self) -> bool:
        effort = self._effort
        assert effort is not None
        return not effort.always_polishes_kinks and self._minima.is_precise(effort.min_hits)

    def _concurrency(self) -> int:
        return max(1, self._objective.evaluator.workers // (self._dimension + const.EXTRA_WORKERS))

    def _screening_size(self) -> int:
        return max(min(self._dimension // 2 + 1, const.MAX_SCREENED), self._workers_each)

    def _initialise(self) -> None:
        objective, problem = self._objective, self._objective.problem
        if self._user_start is None and any(
            parameter.start is not None for parameter in problem.free
        ):
            [self._user_start] = objective.run([problem.start])
        if self._user_start and self._user_start.ok:
            self._first_starts = [self._user_start]
        else:
            self._workers_each = objective.evaluator.workers
            size, kinds = self._screening_size(), get_args(StartDistribution)
            if self._workers_each < const.MIXED_SCREENING:
                screened = self._starts.sample(size, next(self._distributions))
            else:
                sizes = [len(range(i, size, len(kinds))) for i in range(len(kinds))]
                groups = objective.evaluator.gather(
                    partial(self._starts.sample, *each) for each in zip(sizes, kinds, strict=True)
                )
                screened = sorted(itertools.chain(*groups), key=loss_at)
            self._first_starts = screened[: self._concurrency()]
        if problem.stochastic:
            axes = np.ones(self._dimension)
            objective.noise = estimate_noise(objective, self._first_starts[0], axes, self._rng)

    def _stop_reason(self) -> str:
        incumbent = self._minima.incumbent
        if self._effort is None or incumbent is None:
            return ""
        if self._objective.is_exact(incumbent):
            return EXACT
        return "" if self._neighbours else self._minima.stop_reason(self._effort)

    def _search_loop(self, workers: int) -> None:
        """One search after another, until it is time to stop or the number of workers changes."""
        objective, minima = self._objective, self._minima
        while objective.evaluator.workers == workers and not (
            self._stop_reason() or is_noisy(objective)
        ):
            if self._first_starts:
                start = self._first_starts.pop(0)
                given = start is self._user_start
                self._solve(start, LOCAL_RADIUS if given else const.GLOBAL_RADIUS, relative=given)
            elif self._neighbours:
                start, fixed = self._neighbours.pop(0)
                self._solve(start, const.HOP_RADIUS, independent=False, fixed=fixed)
            elif self._is_polish_due():
                self._polish()
            elif self._is_cma_due():
                self._cma_es()
            elif minima.incumbent and self._is_hop_due():
                hops = self._starts.perturb(
                    minima.incumbent, self._screening_size(), self._suspects
                )
                if hops:
                    self._solve(
                        hops[0], const.HOP_RADIUS, independent=False, relative=self._relative
                    )
            else:
                distribution = next(self._distributions)
                start = self._starts.sample(self._screening_size(), distribution)[0]
                self._solve(start, const.GLOBAL_RADIUS, relative=distribution == "near zero")

    def _solve(
        self,
        start: EvaluatedPoint,
        radius: float,
        *,
        independent: bool = True,
        relative: bool = False,
        fixed: Mask | None = None,
        known: Sequence[EvaluatedPoint] = (),
    ) -> None:
        """One local search. A new incumbent resets the suspects, the neighbours and the polish."""
        objective, cube = self._objective, self._objective.cube
        solver = TrustRegionSolver(
            objective, start, radius, self._workers_each, relative=relative, fixed=fixed
        )
        solver.points.evaluated |= {each.point.tobytes(): each for each in known}
        if suits_surrogate(objective):
            minimum = solve_scalar(objective, self._rng, self._minima, solver, self._tolerance)
        else:
            minimum = solve_with_early_termination(objective, self._rng, self._minima, solver)
        best, sensitivity = minimum.best, solver.points.sensitivity
        if not self._add(minimum, independent=independent):
            return
        self._solver, self._relative = solver, relative
        # A poor minimum often has a parameter that has been switched off.
        on_bound = np.minimum(best.unit - cube.low, cube.high - best.unit) < const.SUSPECT_DISTANCE
        insensitive = sensitivity < const.SUSPECT_SENSITIVITY * np.median(sensitivity)
        self._suspects = on_bound | insensitive
        if cube.discrete.any():
            neighbours = []
            for rank, neighbour in enumerate(self._starts.discrete_neighbours(best)):
                changed = cube.discrete & (neighbour.point != best.point)
                is_choice = cube.choice[changed].any()
                if rank < (
                    const.MAX_CHOICE_NEIGHBOURS if is_choice else const.MAX_INTEGER_NEIGHBOURS
                ):
                    neighbours.append((neighbour, changed))
            self._neighbours = neighbours

    def _add(self, minimum: Minimum, *, independent: bool) -> bool:
        improves = self._minima.add(minimum, independent=independent)
        self._publish()
        if improves:
            self._polished = self._polished_nonsmooth = minimum.is_polished
        return improves

    def _is_hop_due(self) -> bool:
        return self._minima.misses >= self._minima.hits and self._rng.random() < const.HOP_CHANCE

    def _is_polish_due(self) -> bool:
        """Not at once, as the last digits of a poor minimum are wasted."""
        since, is_scalar = self._minima.since_improvement, self._objective.is_scalar
        if not self._polished:
            return since >= (const.SCALAR_POLISH_DELAY if is_scalar else const.POLISH_DELAY)
        return not self._polished_nonsmooth and since >= const.NONSMOOTH_POLISH_DELAY

    def _polish(self) -> None:
        objective, incumbent, workers = self._objective, self._minima.incumbent, self._workers_each
        assert incumbent is not None
        assert self._solver is not None
        # Set first, so that no concurrent search polishes too.
        was_polished, self._polished, self._polished_nonsmooth = self._polished, True, True
        if was_polished:
            polished = polish_nonsmooth(objective, self._rng, incumbent, workers)
        else:
            self._solver.workers = workers
            polished, self._smooth = polish(self._solver, self._tolerance)
            self._polished_nonsmooth &= self._smooth
        self._minima.replace(incumbent, polished)
        self._publish()

    def _publish(self) -> None:
        self._objective.evaluator.publish(Findings(tables={"minima": self._minima.table()}))

    def _is_cma_due(self) -> bool:
        minima, objective = self._minima, self._objective
        misses = const.SCALAR_CMA_MISSES if objective.is_scalar else const.CMA_MISSES
        share = const.SCALAR_CMA_SHARE if objective.is_scalar else const.CMA_SHARE
        multimodal = minima.misses >= misses and minima.hits < const.CMA_HITS
        return multimodal and not self._cma_is_running and self._cma_runs <= share * objective.runs

    def _cma_es(self) -> None:
        """One restart of IPOP-CMA-ES (Auger and Hansen 2005), finished by a local search."""
        objective, incumbent, n = self._objective, self._minima.incumbent, self._dimension
        assert incumbent is not None
        doublings = min(self._cma_searches, const.MAX_DOUBLINGS)
        population = max(default_population(n) << doublings, self._workers_each)
        self._cma_is_running, self._cma_searches = True, self._cma_searches + 1
        mean = (incumbent.unit + objective.cube.corner + self._rng.random(n)) / 2
        if suits_surrogate(objective):
            before, workers = objective.runs, self._workers_each
            covariance = const.CMA_SIGMA**2 * np.eye(n)
            minimum = search_by_surrogate(
                objective,
                self._rng,
                self._minima,
                incumbent,
                mean,
                covariance,
                doublings,
                workers,
                self._tolerance,
            )
            self._cma_is_running, self._cma_runs = False, self._cma_runs + objective.runs - before
            self._add(minimum, independent=True)
            return
        search = CmaSearch(objective, self._rng, mean, const.CMA_SIGMA, population)
        while not search.stopped and not search.is_dominated(incumbent.loss):
            search.iterate(const.STALL_TOLERANCE)
            # Within one smooth basin the trust-region solver is quicker.
            if self._smooth and search.sigma < const.SCALAR_HANDOVER_SIGMA:
                break
            if not objective.is_scalar and search.sigma < const.HANDOVER_SIGMA:
                break
        self._cma_is_running, self._cma_runs = False, self._cma_runs + search.runs
        if search.best:
            self._solve(search.best, LOCAL_RADIUS)
