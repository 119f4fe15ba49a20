"""How often the 90% intervals hold the true values: `python -m benchmarks.coverage`.

Each case is fitted to many synthetic data sets, with the default settings. With 300 sets, chance
alone moves the coverage of one parameter by 1.7 points (one standard deviation).
"""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import signal, stats

import calibrant as cb

T = np.linspace(0, 8, 25)


def decay(amount, rate, floor):
    return {"y": amount * np.exp(-rate * T) + floor}


def printed_decay(**values):
    return {"y": np.array([float(f"{y:.4g}") for y in decay(**values)["y"]])}


def logistic(size, rate):
    return size / (1 + (size / 10 - 1) * np.exp(-rate * np.arange(1, 16)))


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
    """`noise` is each target's standard deviation, or a function of (rng, exact) for new data.

    `source` makes the data, if `model` does not. The coverage should lie within `target`.
    """

    model: Callable
    parameters: dict
    truth: dict
    noise: dict
    keywords: dict = field(default_factory=dict)
    source: Callable | None = None
    target: tuple[float, float] = (0.85, 0.95)


def ar1(rng, size, rho):
    """A stationary series of unit variance."""
    noise = rng.normal(size=size)
    noise[0] /= np.sqrt(1 - rho**2)
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)


def recession(size, observe, target=(0.85, 0.95), **keywords):
    """A case of `size` values that fall to a twenty-fifth."""
    t = np.linspace(0, 8, size)
    return Case(
        lambda amount, rate: {"y": amount * np.exp(-rate * t)},
        {"amount": cb.Parameter(1, 100, start=25), "rate": cb.Parameter(0.05, 2, start=0.5)},
        {"amount": 30, "rate": 0.4},
        {"y": observe},
        keywords,
        target=target,
    )


def red(rho):
    return lambda rng, y: y + ar1(rng, y.size, rho)


def proportional(rho):
    return lambda rng, y: y * (1 + 0.1 * ar1(rng, y.size, rho))


def drifting(rng, y):
    """A fifth of the variance is AR(1) at 0.98."""
    return y + np.sqrt(0.8) * rng.normal(size=y.size) + np.sqrt(0.2) * ar1(rng, y.size, 0.98)


ROUGH, FLAGGED = (0.75, 1.0), (0.0, 1.0)
DECAY = (
    {"amount": (0, 10), "rate": cb.Parameter(0.05, 5, scale="log"), "floor": (-2, 2)},
    {"amount": 3, "rate": 0.6, "floor": 0.5},
)
CHAIN = {"first": (0.5, 3), "second": (0.01, 0.45)}, {"first": 0.9, "second": 0.25}
RISING = 0.02 + 0.03 * T
CASES = {
    "independent, 365": recession(365, red(0)),
    "AR(1) at 0.25, 365": recession(365, red(0.25)),
    "AR(1) at 0.8, 365": recession(365, red(0.8)),
    "proportional, 365": recession(365, proportional(0)),
    "proportional and AR(1) at 0.8, 365": recession(365, proportional(0.8)),
    "slow drift, 365": recession(365, drifting, ROUGH),
    "independent, 20": recession(20, red(0)),
    "AR(1) at 0.8, 20": recession(20, red(0.8), ROUGH),
    "proportional, 20": recession(20, proportional(0), ROUGH),
    "Poisson counts, 40": recession(40, lambda rng, y: rng.poisson(y), likelihood="poisson"),
    "Laplace errors, 100": recession(100, lambda rng, y: rng.laplace(y), likelihood="laplace"),
    "running totals of counts, 15": Case(
        lambda size, rate: {"y": logistic(size, rate)},
        {"size": cb.Parameter(100, 5000, start=800), "rate": cb.Parameter(0.1, 2, start=0.5)},
        {"size": 900, "rate": 0.55},
        {"y": lambda rng, y: np.cumsum(rng.poisson(np.diff(y, prepend=0)))},
        target=FLAGGED,
    ),
    "decay": Case(decay, *DECAY, {"y": 0.1}),
    "six observations": Case(
        uptake, {"most": (0.1, 20), "half": (0.1, 20)}, {"most": 5, "half": 2}, {"y": 0.15}
    ),
    "uneven noise, with sigma": Case(decay, *DECAY, {"y": RISING}, {"sigma": RISING}),
    "two targets, by NSE": Case(chain, *CHAIN, {"parent": 0.01, "child": 30}, {"metric": "nse"}),
    "output to four digits": Case(printed_decay, *DECAY, {"y": 0.1}, source=decay),
}


def draw(case: Case, exact: dict, rng: np.random.Generator) -> dict:
    return {
        name: noise(rng, exact[name]) if callable(noise) else rng.normal(exact[name], noise)
        for name, noise in case.noise.items()
    }


def trial(case: Case, seed: int, method: str) -> dict:
    """One data set. No interval is a miss, and only `Result.warnings` count as a flag."""
    exact, rng = (case.source or case.model)(**case.truth), np.random.default_rng(seed)
    observed, new = draw(case, exact, rng), draw(case, exact, rng)
    result = cb.calibrate(
        case.model, case.parameters, observed, method=method, seed=seed, **case.keywords
    )
    table, truth = result.uncertainty, np.array(list(case.truth.values()))
    missed = np.zeros(truth.size, dtype=bool)
    found = {"hit": missed, "classic": missed, "width": np.nan, "predicted": np.nan}
    if table is not None and table.standard_error.notna().all():
        found["hit"] = ((table.lower <= truth) & (truth <= table.upper)).to_numpy()
        found["classic"], found["width"] = found["hit"], 1.0
        if "robust_standard_error" in table:
            half = stats.t.ppf(0.95, result.statistics["degrees_of_freedom"]) * table.standard_error
            found["classic"] = (abs(table.value - truth) <= half).to_numpy()
            found["width"] = float(np.mean((table.upper - table.lower) / (2 * half)))
        band, values = result.bands(), np.concatenate(list(new.values()))
        found["predicted"] = np.mean(
            (band.prediction_lower <= values) & (values <= band.prediction_upper)
        )
    return found | {
        "warned": bool(result.warnings),
        "silent": ~found["hit"] * (not result.warnings),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="Words in the names of those to run.")
    parser.add_argument("--sets", type=int, default=300)
    parser.add_argument("--method", default="least-squares")
    options, met = parser.parse_args(), True
    print("| case | classic | default | width | warned | silent miss | prediction band |")
    print("| --- " * 7 + "|")
    for name, case in CASES.items():
        if options.cases and not any(word in name for word in options.cases):
            continue
        trials = [trial(case, seed, options.method) for seed in range(options.sets)]
        mean = {key: np.nanmean([each[key] for each in trials], axis=0) for key in trials[0]}
        low, high = mean["hit"].min(), mean["hit"].max()
        met &= case.target[0] <= low and high <= case.target[1] and mean["silent"].max() <= 0.15
        print(
            f"| {name} | {mean['classic'].min():.0%} | {100 * low:.0f} to {high:.0%} "
            f"| {mean['width']:.2f} | {mean['warned']:.0%} | {mean['silent'].max():.0%} "
            f"| {mean['predicted']:.0%} |",
            flush=True,
        )
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
