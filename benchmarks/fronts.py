"""`nsga2` beside pymoo's NSGA-II, with and without noise: `python -m benchmarks.fronts [SEEDS]`.

The problems are pymoo's. A front is judged by the true objectives of its points: their hypervolume
as a share of the ideal front's, and how far they are above what was reported. Medians over seeds.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import calibrant as cb

RUNS = 10_000
Fronts = tuple[np.ndarray, np.ndarray]  # the points, and their objectives as reported


@dataclass
class Case:
    """`shift` maps our points to the problem's; `noise` gives the standard deviation at those."""

    title: str
    name: str
    size: int = 8
    noise: Callable[[np.ndarray], float | np.ndarray] | None = None
    shift: Callable[[np.ndarray], np.ndarray] = np.asarray

    def __post_init__(self) -> None:
        self.problem = get_problem(self.name, n_var=self.size)

    def true(self, x: np.ndarray) -> np.ndarray:
        out: dict[str, np.ndarray] = {}
        self.problem._evaluate(self.shift(x), out)
        return out["F"]

    def measured(self, x: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        true = self.true(x)
        return (
            true
            if rng is None or self.noise is None
            else rng.normal(true, self.noise(self.shift(x)))
        )

    def share(self, x: np.ndarray) -> float:
        width = self.problem.n_obj
        dense = (
            (2000,)
            if width == 2
            else (get_reference_directions("das-dennis", 3, n_partitions=150),)
        )
        ideal, corner = self.problem.pareto_front(*dense), np.full(width, 1.1)
        return moocore.hypervolume(self.true(x), ref=corner) / moocore.hypervolume(
            ideal, ref=corner
        )


def steady(x: np.ndarray) -> float:
    return 0.1


def growing(x: np.ndarray) -> np.ndarray:
    return 0.2 * (1 - x[:, 1:].mean(axis=1, keepdims=True)) ** 4


def inside(x: np.ndarray) -> np.ndarray:
    return np.column_stack([x[:, 0], np.abs(x[:, 1:] - 0.4) / 0.6])


CASES = [
    Case("ZDT1, noise 0.1", "zdt1", noise=steady),
    Case("the same, optimum on the upper bounds", "zdt1", noise=steady, shift=lambda x: 1 - x),
    Case("the same, optimum inside the bounds", "zdt1", noise=steady, shift=inside),
    Case("ZDT1, noise growing to 0.2 at the optimum", "zdt1", noise=growing),
    Case("ZDT1, 30 parameters", "zdt1", 30),
    Case("ZDT2, 30 parameters", "zdt2", 30),
    Case("ZDT3, 30 parameters", "zdt3", 30),
    Case("ZDT1, optimum inside the bounds", "zdt1", shift=inside),
    Case("DTLZ2, 12 parameters", "dtlz2", 12),
]


def calibrant(case: Case, seed: int, **options: object) -> Fronts:
    names, targets = [f"x{i}" for i in range(case.size)], ["f", "g", "h"][: case.problem.n_obj]

    def model(rng: np.random.Generator, **x: float) -> dict[str, float]:
        return dict(
            zip(targets, case.measured(np.array([[x[n] for n in names]]), rng)[0], strict=True)
        )

    front = cb.calibrate(
        model,
        dict.fromkeys(names, (0, 1)),
        method={"name": "nsga2", **options},
        max_runs=RUNS,
        seed=seed,
        stochastic=case.noise is not None,
    ).front
    return front[names].to_numpy(), front[targets].to_numpy()


def pymoo(case: Case, seed: int, replications: int = 1) -> Fronts:
    rng = np.random.default_rng(seed)

    class Measured(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, np.ndarray]) -> None:
            out["F"] = np.mean([case.measured(x, rng) for _ in range(replications)], axis=0)

    problem = Measured(n_var=case.size, n_obj=case.problem.n_obj, xl=0, xu=1)
    result = minimize(problem, NSGA2(), ("n_eval", RUNS // replications), seed=seed)
    return result.X, result.F


def pymoo_10(case: Case, seed: int) -> Fronts:
    return pymoo(case, seed, replications=10)


def judged(case: Case, fronts: list[Fronts]) -> str:
    share = np.median([case.share(x) for x, _ in fronts])
    bias = np.median([(case.true(x) - reported).mean() for x, reported in fronts])
    return f"{share:.3f}" + (f", {bias:+.3f}" if case.noise else "")


def main() -> None:
    seeds = range(1, 1 + (int(sys.argv[1]) if len(sys.argv) > 1 else 11))
    print("| problem | `nsga2` | pymoo | pymoo, 10 replications |\n| --- | --- | --- | --- |")
    for case in CASES:
        solvers = (calibrant, pymoo, pymoo_10)[: 3 if case.noise else 2]
        cells = [judged(case, [solver(case, seed) for seed in seeds]) for solver in solvers]
        print(f"| {case.title} | {' | '.join([*cells, ''][:3])} |", flush=True)


if __name__ == "__main__":
    main()
