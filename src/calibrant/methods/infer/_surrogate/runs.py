"""The runs that the emulators learn from."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.infer._mcmc.mixture import Component
from calibrant.methods.infer._surrogate import constants
from calibrant.methods.infer._surrogate.outputs import OutputScale
from calibrant.methods.infer._surrogate.prior_map import PriorMap
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array, Rows

_MAX_DRAWS = 200  # batches of prior draws in which to find feasible ones
_CLUSTERED = 0.35  # of failed runs have a failed nearest neighbour, beyond chance; heuristic


class TrainingRuns:
    """Every run so far: its normal scores `z`, point, and outputs, which are NaN if it failed.

    `inputs` are the coordinates that the model takes; the others only enter the likelihood.
    """

    def __init__(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> None:
        self.problem, self.evaluator, self.scale = problem, evaluator, OutputScale(problem)
        self.inputs, self.noise = model_inputs(problem), self.scale.known_variances(rng)
        self.batch = constants.BATCH_PER_INPUT * self.inputs.size + constants.BATCH_BASE
        self.to_points = PriorMap(problem)
        self.z, self.points = np.empty((2, 0, problem.dimension))
        self.outputs = np.empty((0, self.scale.size))
        self.log_likelihoods, self.numbers = np.empty(0), np.empty(0, dtype=int)
        self._rows: dict[bytes, int] = {}
        self.stored = self.add(evaluator.stored_runs().runs[: constants.MAX_STORED]).size

    def __len__(self) -> int:
        return len(self.z)

    @property
    def ok(self) -> NDArray[np.bool_]:
        """Which of the runs succeeded."""
        return np.asarray(np.isfinite(self.outputs[:, 0]))

    @property
    def spent(self) -> float:
        """The fraction of the budget that is spent."""
        return 1 - self.evaluator.remaining / max(self.evaluator.budget, 1)

    def run(self, z: Array) -> Rows:
        """Run the model at as many of these as the budget allows, and return their rows."""
        z = z[: self.evaluator.remaining]
        return self.add(self.evaluator.map(self.problem.from_normal(z)))

    def add(self, runs: Sequence[Run]) -> Rows:
        """Take in those that are new, and return the rows of all but the infeasible."""
        runs = [run for run in runs if run.ok or self.problem.feasible(run.point)]
        new = {key: run for run in runs if (key := run.point.tobytes()) not in self._rows}
        self._rows |= {key: row for row, key in enumerate(new, len(self))}
        if added := list(new.values()):
            points = np.array([run.point for run in added])
            likelihoods = [self.problem.log_likelihood(run.values, run.residuals) for run in added]
            self.points = np.concatenate([self.points, points])
            self.z = np.concatenate([self.z, self.problem.to_normal(points)])
            self.outputs = np.concatenate([self.outputs, [self.scale.of(run) for run in added]])
            self.log_likelihoods = np.append(self.log_likelihoods, likelihoods)
            self.numbers = np.append(self.numbers, [run.number for run in added])
        return np.array([self._rows[run.point.tobytes()] for run in runs], dtype=np.intp)

    def prior_draws(self, count: int, rng: Generator, spread: float = 1.0) -> Array:
        """Feasible normal scores from Latin hypercubes; fewer, if few are feasible."""
        from scipy.special import ndtri
        from scipy.stats import qmc

        design, found = qmc.LatinHypercube(self.problem.dimension, rng=rng), []
        for _ in range(_MAX_DRAWS):
            z = spread * ndtri(design.random(count))
            points = self.problem.from_normal(z)
            found += [row for row, x in zip(z, points, strict=True) if self.problem.feasible(x)]
            if len(found) >= count:
                break
        return np.array(found[:count]).reshape(-1, self.problem.dimension)

    def spread_of(self, z: Array) -> Component:
        """The mean and covariance of these normal scores, in the model's inputs."""
        own = z[:, self.inputs]
        return Component(own.mean(axis=0), np.atleast_2d(np.cov(own, rowvar=False)))

    def nearest(
        self, cloud: Component, at_least: int, radius: float, among: Rows | None = None
    ) -> Rows:
        """The successful runs within a Mahalanobis radius, nearest first, less near duplicates."""
        rows = np.flatnonzero(self.ok) if among is None else np.unique(among[self.ok[among]])
        whitened = np.linalg.solve(cloud.root, (self.z[rows][:, self.inputs] - cloud.mean).T).T
        distances, kept = np.linalg.norm(whitened, axis=1), list[int]()
        for row in np.argsort(distances, kind="stable").tolist():
            is_far = len(kept) >= at_least and distances[row] > radius
            if is_far or len(kept) == constants.MAX_TRAINING:
                break
            gaps = np.linalg.norm(whitened[kept] - whitened[row], axis=1)
            if gaps.min(initial=np.inf) > constants.MIN_SEPARATION:
                kept.append(row)
        return rows[kept]


class FailureRegion:
    """Where runs fail, by the nearest neighbour; nowhere, if failures seem to fall at random."""

    def __init__(self, runs: TrainingRuns, cloud: Component) -> None:
        from scipy.spatial import KDTree

        self._inputs, self._failed = runs.inputs, ~runs.ok
        self._whitening, self._tree = np.linalg.inv(cloud.root), None
        if self._failed.sum() > 1:
            tree = KDTree(runs.z[:, self._inputs] @ self._whitening)
            neighbours = tree.query(tree.data[self._failed], k=2)[1][:, 1]
            rate = self._failed.mean()
            if self._failed[neighbours].mean() - rate > _CLUSTERED * (1 - rate):
                self._tree = tree

    def holds(self, z: Array) -> NDArray[np.bool_]:
        """Whether a run at each of these is expected to fail."""
        if self._tree is None:
            return np.zeros(len(z), dtype=bool)
        return np.asarray(self._failed[self._tree.query(z[:, self._inputs] @ self._whitening)[1]])


def model_inputs(problem: Problem) -> Rows:
    """The coordinates of a point that reach the model."""
    used = [own for name, own in problem.slices.items() if name not in problem.unused_by_model]
    return np.asarray(np.r_[tuple(used or problem.slices.values())], dtype=np.intp)
