"""A local search on the residuals."""

import numpy as np
from numpy.random import Generator

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.optimise._optimiser import Optimiser
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run


class LeastSquares(Optimiser):
    """A Gauss-Newton search from `start`; Levenberg (1944), Marquardt (1963).

    Pick it to refine a good guess.
    """

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        evaluator.publish(Findings(plan="a Gauss-Newton search from the start"))
        descend(problem, evaluator, rng, evaluator.map([problem.start])[0])
        return Findings(reason="no step improves the fit")


def descend(problem: Problem, evaluator: Evaluator, rng: Generator, run: Run) -> Run:
    """Damped steps from a run, until none helps."""
    while not run.ok:
        [run] = evaluator.map([problem.from_unit(rng.random(problem.dimension))])
    damping, reach = 1e-2, 0.1
    while True:
        assert run.residuals is not None
        here, weights = problem.to_unit(run.point), problem.weights(run.residuals)
        root = np.ones(run.residuals.size) if weights is None else np.sqrt(weights)
        steps = np.where(here > 0.5, -1, 1) * max(0.03 * reach, 1e-6)
        probes = evaluator.map(problem.from_unit(here + np.diag(steps)))
        slopes = np.zeros((root.size, here.size))
        for i, probe in enumerate(probes):
            if probe.residuals is not None:
                slopes[:, i] = root * (probe.residuals - run.residuals) / steps[i]
        gradient = slopes.T @ (root * run.residuals)
        slopes[:, ((here < 1e-9) & (gradient > 0)) | ((here > 1 - 1e-9) & (gradient < 0))] = 0
        left, values, right = np.linalg.svd(slopes, full_matrices=False)
        for _ in range(8):
            gains = values / (values**2 + damping * values[0] ** 2 + 1e-300)
            step = -right.T @ (gains * (left.T @ (root * run.residuals)))
            [trial] = evaluator.map([problem.from_unit(np.clip(here + step, 0, 1))])
            damping *= 0.1 if trial.loss < run.loss else 10
            if trial.loss < run.loss:
                break
        if not trial.loss < run.loss * (1 - 1e-8):
            return run
        run, reach = trial, min(float(np.linalg.norm(step)), 0.3)
