"""History matching on synthetic observations from known parameters.

    python -m benchmarks.history truth     # how often the NROY space keeps the true values
    python -m benchmarks.history runs      # the runs that the exact NROY space takes

Each trial draws its true values from the prior, and adds noise to the model's outputs there.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

import calibrant as cb
from calibrant.methods.infer._history_matching.history import HistoryMatch
from calibrant.methods.infer.history_matching import HistoryMatching
from calibrant.problem.problem import Problem
from calibrant.problem.space import Space
from calibrant.series import Array

LADDER = [round(20 * 2 ** (step / 2)) for step in range(21)]  # budgets from 20 to 20,480


def decay(a: Any, b: Any) -> Any:
    return np.multiply(a, np.exp(-np.multiply.outer(np.linspace(0, 4, 9), b))).T


def epidemic(beta: Any, gamma: Any, first: Any) -> Any:
    ill, well, days = first, 763 - first, []
    for _ in range(14):
        new = well * -np.expm1(-beta * ill / 763)
        ill, well = ill * np.exp(-gamma) + new, well - new
        days.append(ill)
    return np.array(days).T


def chain_binomial(beta: float, gamma: float, rng: Generator) -> Any:
    ill, well, days = 5, 758, []
    for _ in range(14):
        new = rng.binomial(well, -np.expm1(-beta * ill / 763))
        ill, well = ill + new - rng.binomial(ill, -np.expm1(-gamma)), well - new
        days.append(ill)
    return np.array(days, dtype=float)


def mirrored(x: Any, y: Any) -> Any:
    """The sign of x is not seen, so the NROY space has two pieces."""
    return np.array([x**2 + y, np.cos(x) * y + y**3 / 4]).T


def switch(x: Any, y: Any) -> Any:
    """A jump, which no smooth emulator can follow."""
    return np.array([x + 3 * (y + x / 3 > 0.6), x * y + y]).T


def six(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any) -> Any:
    return np.array([a * b + c, np.exp(a - d), np.sin(3 * c) + e**2, b / (0.5 + e), d + 0 * f]).T


def seasons(level: Any, swing: Any, phase: Any, fading: Any) -> Any:
    t = np.linspace(0, 3, 2000).reshape(-1, *[1] * np.ndim(level))
    return (level + swing * np.sin(2 * np.pi * t + phase) * np.exp(-fading * t)).T


@dataclass(frozen=True)
class Case:
    model: Callable[..., Any]
    parameters: dict[str, cb.Parameter]
    sigma: float
    runs: int = 200

    def trial(self, seed: int) -> tuple[Array, Array]:
        """A true point, and observations of it."""
        rng, space = np.random.default_rng([seed, 7]), Space(self.parameters)
        truth = space.from_prior(rng.random(space.dimension))
        exact = self.model(*truth, rng) if self.model is chain_binomial else self.model(*truth)
        return truth, exact + rng.normal(0, self.sigma, exact.size)

    def match(
        self, observed: Array, seed: int, runs: int, **options: Any
    ) -> tuple[Any, HistoryMatch]:
        """The result, and the state behind it, which can judge any point."""
        begun = []

        class Watched(HistoryMatching):
            def _begin(self, problem: Problem, rng: Generator) -> HistoryMatch:
                begun.append(super()._begin(problem, rng))
                return begun[0]

        result = cb.calibrate(
            self.model, self.parameters, observed, sigma=self.sigma,
            method=Watched(**options), max_runs=runs, seed=seed,
        )  # fmt: skip
        return result, begun[0]

    def is_plausible(self, history: HistoryMatch, points: Array) -> Any:
        """By the model's own outputs, with no emulator."""
        outputs = history.outputs
        residuals = self.model(*points.T)[:, outputs.indices] - outputs.observed
        return outputs.overall(np.abs(residuals) / self.sigma) <= history.cutoff


P = cb.Parameter
CASES = {
    "decay": Case(decay, {"a": P(0, 5), "b": P(0.01, 3, scale="log")}, 0.05),
    "epidemic": Case(epidemic, {"beta": P(0.5, 4), "gamma": P(0.1, 1), "first": P(1, 10)}, 10),
    "mirrored": Case(mirrored, {"x": P(-2, 2), "y": P(-2, 2)}, 0.05),
    "six": Case(six, dict.fromkeys("abcdef", P(0, 1)), 0.03, 300),
    "switch": Case(switch, {"x": P(0, 1), "y": P(0, 1)}, 0.02),
    "seasons": Case(
        seasons, {"level": P(0, 5), "swing": P(1, 4), "phase": P(0, 3), "fading": P(0, 1)}, 0.3
    ),
    "stochastic": Case(chain_binomial, {"beta": P(0.5, 4), "gamma": P(0.1, 1)}, 5, 400),
}


def truth(name: str, seeds: range, *, emulate: bool) -> str:
    """How often the truth is kept, and how little else is."""
    case, kept, volumes, matching = CASES[name], 0, [], []
    runs = case.runs * (1 if emulate else 5)
    for seed in seeds:
        point, observed = case.trial(seed)
        result, history = case.match(observed, seed, runs, emulate=emulate)
        inside = history.nroy.contains(point[None])[0] and not history.empty_waves
        if inside and not emulate and case.model is not chain_binomial:
            inside = case.is_plausible(history, point[None])[0]
        kept += bool(inside)
        volumes.append(result.waves.volume.iloc[-1])
        matching.append(result.waves.matching.iloc[-1])
    return (
        f"{runs:5} runs: kept in {kept} of {len(seeds)}; median volume {np.median(volumes):.2g}, "
        f"with {np.nanmedian(matching):.0%} of the last wave matching"
    )


def exact_nroy(case: Case, history: HistoryMatch) -> tuple[float, Array]:
    """Its volume and some of its points, by brute force."""
    rng, found, drawn = np.random.default_rng(0), np.empty((0, history.problem.dimension)), 0
    while len(found) < 500 and drawn < 2e7:
        points = history.problem.from_prior(rng.random((20_000, history.problem.dimension)))
        found, drawn = (
            np.vstack([found, points[case.is_plausible(history, points)]]),
            drawn + 20_000,
        )
    return len(found) / drawn, found


def runs_needed(case: Case, seed: int, *, emulate: bool, exact: dict[int, Any]) -> float:
    """The least budget whose published NROY space is the exact one.

    That is: the volume is right within a factor of 1.5, three quarters of the samples are truly
    plausible, and their range covers 90% of the exact NROY space's in every parameter.
    """
    _, observed = case.trial(seed)
    for runs in LADDER:
        result, history = case.match(observed, seed, runs, emulate=emulate)
        if seed not in exact:
            exact[seed] = exact_nroy(case, history)
        volume, points = exact[seed]
        if result.samples is None or not 1 / 1.5 <= result.waves.volume.iloc[-1] / volume <= 1.5:
            continue
        found = result.samples[list(case.parameters)].to_numpy()
        low, high = np.maximum(found.min(0), points.min(0)), np.minimum(found.max(0), points.max(0))
        covers = (high - low >= 0.9 * np.ptp(points, axis=0)).all()
        if covers and case.is_plausible(history, found).mean() >= 0.75:
            return runs
    return np.inf


def runs(name: str, seeds: range) -> str:
    """The runs for the exact NROY space, with emulators and without."""
    exact: dict[int, Any] = {}
    fewer, more = (
        np.array([runs_needed(CASES[name], seed, emulate=emulate, exact=exact) for seed in seeds])
        for emulate in (True, False)
    )
    return (
        f"emulators {np.median(fewer):.0f}, direct {np.median(more):.0f}: median ratio "
        f"{np.median(more / fewer):.1f}, least {np.min(more / fewer):.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["truth", "runs"])
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--trials", type=int, help="Default: 100 for truth, 5 for runs.")
    parser.add_argument("--first", type=int, default=0, help="The first trial's seed.")
    parser.add_argument("--direct", action="store_true", help="For truth: without emulators.")
    given = parser.parse_args()
    is_truth = given.what == "truth"
    seeds = range(given.first, given.first + (given.trials or (100 if is_truth else 5)))
    for name in given.cases or (CASES if is_truth else list(CASES)[:4]):
        start = time.process_time()
        line = truth(name, seeds, emulate=not given.direct) if is_truth else runs(name, seeds)
        print(f"{name:11}{line} ({time.process_time() - start:.0f} CPU s)", flush=True)


if __name__ == "__main__":
    main()
