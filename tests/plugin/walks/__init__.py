"""A small package that extends Calibrant through its public names alone."""

import numpy as np

import calibrant as cb


class RandomWalk(cb.Method):
    """Random steps from the best point."""

    method_kind = "optimiser"

    def search(self, problem, evaluator, rng):
        [best], step = evaluator.map([problem.start]), 0.2
        while step > 1e-7:
            moves = rng.normal(0, step, (12, problem.dimension))
            trials = evaluator.map(problem.from_unit(problem.to_unit(best.point) + moves))
            previous, best = best, min([best, *trials], key=lambda run: run.loss)
            step /= 2 if best is previous and best.loss < np.inf else 1
        return cb.Findings(reason="the step is below 1e-7", converged=True)


class Importance(cb.Method):
    """Importance sampling from the prior."""

    method_kind = "sampler"
    uses_likelihood = True

    def search(self, problem, evaluator, rng):
        draws = rng.random((evaluator.remaining, problem.dimension))
        runs = evaluator.map(problem.from_prior(draws))
        logs = np.array([problem.log_likelihood(run.values, run.residuals) for run in runs])
        table = cb.samples_table(problem, [run.point for run in runs], np.exp(logs - logs.max()))
        return cb.Findings(tables={"samples": table})


def peak_error(simulated, observed):
    return abs(simulated.max() - observed.max())


def cauchy(simulated, observed):
    return -np.log(np.pi * (1 + (simulated - observed) ** 2)).sum()


def read_doubles(path, skip=0):
    return np.fromfile(path)[skip:]
