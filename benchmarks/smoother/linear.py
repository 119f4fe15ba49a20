"""The ensemble's spread beside the exact posterior, on synthetic linear-Gaussian fields.

The peer is PEST++'s update, without noise or localisation, written out below.

Usage: python -m benchmarks.smoother.linear [--seeds 10] [--runs 300]
"""

import argparse
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

import calibrant as cb
from calibrant.series import Array


class Case(NamedTuple):
    """A field of unit variance, observed through the `operator` with noise `sigma`."""

    name: str
    shape: tuple[int, ...]
    correlation: dict[str, Any] | None
    covariance: Array
    operator: Array
    sigma: float


def cases(rng: Generator) -> Iterator[Case]:
    def case(
        name: str, shape: tuple[int, ...], length: float, count: int, radius: float, sigma: float,
        model: str = "exponential",
    ) -> Case:  # fmt: skip
        cells = np.indices(shape).reshape(len(shape), -1).T
        distances, sites = cdist(cells, cells), rng.choice(len(cells), count, replace=False)
        near = (distances[sites] <= radius) * 1.0
        covariance, correlation = np.eye(len(cells)), None
        if length:
            h = distances / length
            spherical = np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0)
            covariance = np.exp(-h) if model == "exponential" else spherical
            correlation = {"model": model, "length": length}
        return Case(name, shape, correlation, covariance, near / near.sum(1, keepdims=True), sigma)

    yield case("400 cells, 40 local means", (400,), 20, 40, 2, 0.2)
    yield case("1,000 cells, 100 local means", (1000,), 20, 100, 2, 0.2)
    yield case("400 cells, spherical, 25 points", (400,), 60, 25, 0, 0.05, "spherical")
    yield case("400 independent cells, 40 points", (400,), 0, 40, 0, 0.2)
    yield case("20 x 20, 40 points", (20, 20), 5, 40, 0, 0.1)
    yield case("20 x 20, 40 wide means", (20, 20), 5, 40, 5, 0.05)
    yield case("32 x 32, 100 local means", (32, 32), 6, 100, 1.5, 0.1)
    yield case("50 x 50, 60 points", (50, 50), 12, 60, 0, 0.3)
    yield case("400 cells, each observed", (400,), 20, 400, 0, 0.3)
    dense = case("400 independent cells, 20 dense sums", (400,), 0, 20, 0, 0.1)
    yield dense._replace(operator=rng.normal(size=(20, 400)) / 20)


def smoother(case: Case, data: Array, runs: int, seed: int) -> tuple[Array, bool]:
    """The members with the default settings, and whether the verdict doubts their spread."""
    field = cb.Parameter(shape=case.shape, start=0, sd=1, correlation=case.correlation)
    result = cb.calibrate(
        lambda x: case.operator @ x.ravel(), {"x": field}, data, sigma=case.sigma,
        method="ensemble-smoother", max_runs=runs, seed=seed,
    )  # fmt: skip
    assert result.ensemble is not None
    is_doubted = any("spread" in warning for warning in result.warnings)
    return result.ensemble["x"].reshape(-1, len(case.covariance)), is_doubted


def pest_update(case: Case, factor: Array, data: Array, rng: Generator) -> Array:
    """50 members and three undamped iterations, which cost PEST++ 320 runs."""
    members = rng.normal(size=(50, len(factor))) @ factor.T
    for _ in range(3):
        outputs = members @ case.operator.T / case.sigma
        a, y = ((each - each.mean(axis=0)) / 7 for each in (members, outputs))
        gain = np.linalg.solve(y @ y.T + np.eye(50), a)
        members = members + (data / case.sigma - outputs) @ y.T @ gain
    return members


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--runs", type=int, default=300)
    given = parser.parse_args()
    print("| field | covered | sd / exact | warned | PEST++'s update: covered | sd / exact |")
    print("| --- " * 6 + "|")
    for case in cases(np.random.default_rng(2024)):
        c, g, factor = case.covariance, case.operator, np.linalg.cholesky(case.covariance)
        gain = np.linalg.solve(g @ c @ g.T + case.sigma**2 * np.eye(len(g)), g @ c)
        exact_sd, rows = np.sqrt(np.diag(c) - np.einsum("ij,ij->j", g @ c, gain)), []
        for seed in range(given.seeds):
            rng = np.random.default_rng([7, seed])
            truth = factor @ rng.normal(size=len(c))
            data = rng.normal(g @ truth, case.sigma)
            own, is_doubted = smoother(case, data, given.runs, seed)
            row = [float(is_doubted)]
            for members in (own, pest_update(case, factor, data, rng)):
                lower, upper = np.quantile(members, [0.05, 0.95], axis=0)
                row.append(((lower < truth) & (truth < upper)).mean())
                row.append((members.std(axis=0, ddof=1) / exact_sd).mean())
            rows.append(row)
        warned, covered, ratio, peer_covered, peer_ratio = np.mean(rows, axis=0)
        print(
            f"| {case.name} | {covered:.0%} | {ratio:.2f} | {warned:.0%} | {peer_covered:.0%} "
            f"| {peer_ratio:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
