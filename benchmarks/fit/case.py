"""A benchmark problem, and the ways to make one harder."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from calibrant.problem.metrics import METRICS


@dataclass(frozen=True)
class Case:
    """Without `observed`, `simulate` gives the loss itself.

    A case is solved by a loss within `tolerance` times `best` of it, or `slack` if that is more.
    `kinds` has further keys of a parameter by its index; the parameters are x0, x1 and so on.
    """

    name: str
    bounds: list[tuple[float, float]]
    simulate: Callable
    observed: np.ndarray | None
    best: float
    slack: float = 0.0
    metric: str = "rmse"
    kinds: dict[int, dict] = field(default_factory=dict)
    constraints: tuple[str, ...] = ()
    start: np.ndarray | None = None
    tolerance: float = 0.01

    @property
    def target(self):
        return self.best + max(self.tolerance * abs(self.best), self.slack)

    def loss(self, output):
        if self.observed is None:
            return float(output)
        metric = METRICS[self.metric]
        return metric.to_loss(metric.score(output, self.observed))


def printed(case, digits=4):
    """The output is rounded, as a simulator's text file is."""

    def simulate(x):
        y = case.simulate(x)
        scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(y) + 1e-30)))
        return np.round(y * scale) / scale

    return replace(case, name=f"{case.name}, {digits} digits", simulate=simulate)


def failing(case, where, label):
    """Runs fail at the points for which `where` is true."""

    def simulate(x):
        return case.simulate(x) * (np.nan if where(x) else 1.0)

    return replace(case, name=f"{case.name}, {label}", simulate=simulate)


def flaky(case):
    """One point in ten fails, with no pattern."""
    return failing(case, lambda x: zlib.crc32(x.tobytes()) % 10 == 0, "10% fail")
