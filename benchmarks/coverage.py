"""How often the 90% intervals hold the true values: `python -m benchmarks.coverage`.

Each case is fitted to many synthetic data sets. Its coverage should be 87 to 93%; with
500 sets, chance alone moves that of one parameter by 1.3 points (one standard deviation).
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import calibrant as cb

T = np.linspace(0, 8, 25)


def decay(amount, rate, floor):
    return {"y": amount * np.exp(-rate * T) + floor}


def printed_decay(**values):
    return {"y": np.array([float(f"{y:.4g}") for y in decay(**values)["y"]])}


def uptake(most, half):
    dose = np.geomspace(0.2, 20, 6)
    return {"y": most * dose / (half + dose)}


def chain(first, second):
    """A substance that decays into another, which is measured in other units."""
    parent = np.exp(-first * T)
    child = first * (np.exp(-second * T) - parent) / (first - second)
    return {"parent": parent, "child": 1000 * child}


@dataclass(frozen=True)
class Case:
    """`noise` is each target's standard deviation. `source` makes the data, if `model` does not."""

    model: Callable
    parameters: dict
    truth: dict
    noise: dict
    keywords: dict = field(default_factory=dict)
    source: Callable | None = None


DECAY = (
    {"amount": (0, 10), "rate": cb.Parameter(0.05, 5, scale="log"), "floor": (-2, 2)},
    {"amount": 3, "rate": 0.6, "floor": 0.5},
)
CHAIN = {"first": (0.5, 3), "second": (0.01, 0.45)}, {"first": 0.9, "second": 0.25}
RISING = 0.02 + 0.03 * T
CASES = {
    "decay": Case(decay, *DECAY, {"y": 0.1}),
    "six observations": Case(
        uptake, {"most": (0.1, 20), "half": (0.1, 20)}, {"most": 5, "half": 2}, {"y": 0.15}
    ),
    "uneven noise, with sigma": Case(decay, *DECAY, {"y": RISING}, {"sigma": RISING}),
    "two targets, by NSE": Case(chain, *CHAIN, {"parent": 0.01, "child": 30}, {"metric": "nse"}),
    "output to four digits": Case(printed_decay, *DECAY, {"y": 0.1}, source=decay),
}


def coverage(case: Case, sets: int, method: str) -> dict[str, float]:
    """For each parameter, the share of the sets whose interval holds it. No interval is a miss."""
    exact, hits = (case.source or case.model)(**case.truth), dict.fromkeys(case.truth, 0)
    for seed in range(sets):
        rng = np.random.default_rng(seed)
        observed = {name: rng.normal(y, case.noise[name]) for name, y in exact.items()}
        table = cb.calibrate(
            case.model, case.parameters, observed, method=method, seed=seed, **case.keywords
        ).uncertainty
        for name, value in case.truth.items():
            hits[name] += table is not None and table.lower[name] <= value <= table.upper[name]
    return {name: count / sets for name, count in hits.items()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--method", default="least-squares")
    options, met = parser.parse_args(), True
    print("| case | coverage | by parameter |\n| --- | --- | --- |")
    for name, case in CASES.items():
        shares = coverage(case, options.sets, options.method)
        mean = float(np.mean(list(shares.values())))
        met &= 0.87 <= mean <= 0.93
        each = ", ".join(f"{parameter} {share:.1%}" for parameter, share in shares.items())
        print(f"| {name} | {mean:.1%} | {each} |", flush=True)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
