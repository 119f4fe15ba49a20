"""The Jacobian at the best run, by differences, with a measure of how far to trust it.

One run a parameter, and one to check them, is enough for a smooth model. Steps grow only where
rounding or a solver's noise drowns them.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calibrant.engine.evaluator import Evaluator
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run
from calibrant.series import Array

_FINEST_STEP = 1e-7  # of a parameter's size; near the square root of a double's precision
_CURVED_STEP = 5e-3  # beyond this share of its size, a difference is taken on both sides
_LONGEST_STEP = 0.1  # of its range
_ENOUGH, _USABLE = 0.02, 0.2  # noise, as a share of a difference
_ROUNDS = 5


@dataclass(frozen=True)
class Slopes:
    """One column for each continuous parameter, and that column's relative error.

    A column is zero if its parameter has no effect, or if it is not `measured`.
    """

    jacobian: Array
    errors: Array
    measured: NDArray[np.bool_]


@dataclass
class _Probe:
    """One parameter's difference: the `step` to try, and what the last good one gave."""

    index: int
    size: float
    longest: float
    step: float
    moved: float = 0.0
    change: Array | None = None
    noise: float = math.inf  # as a share of the change
    central: bool = False

    @property
    def is_settled(self) -> bool:
        # A step that is already longer than its noise would lose more to curvature than it gains.
        bearable = min(max(_ENOUGH, 2 * abs(self.moved) / self.size), _USABLE)
        return self.noise <= bearable or abs(self.step) >= self.longest

    @property
    def error(self) -> float:
        reach = abs(self.moved) / self.size
        return self.noise + min(reach**2 if self.central else reach / 2, 0.01)

    def lengthen(self) -> None:
        """To where noise and curvature balance, and faster while nothing but noise shows."""
        noise = min(self.noise, 1.0)
        growth = max(math.sqrt(noise * self.size / abs(self.step)), 30 * noise**2, 2)
        self.step = math.copysign(min(abs(self.step) * growth, self.longest), self.step)


def measure_slopes(problem: Problem, evaluator: Evaluator, best: Run, scale: Array) -> Slopes:
    """The slopes of `scale` times the residuals, within the runs that remain."""
    differences = _Differences(problem, evaluator, best, scale)
    precision, rounding = _rounding(problem, best, scale)
    probes = [
        _first_probe(problem, best.point, int(i), precision)
        for i in np.flatnonzero(~problem.discrete)
    ]
    pending = probes
    for _ in range(_ROUNDS):
        taken = differences.take(pending)
        noise = rounding or differences.noise(taken)
        for probe in taken:
            assert probe.change is not None
            length = float(np.linalg.norm(probe.change))
            probe.noise = noise / length if length else math.inf
        pending = [probe for probe in pending if not probe.is_settled]
        if not (pending and evaluator.remaining):
            break
        for probe in pending:
            probe.lengthen()
    usable = [probe for probe in probes if probe.noise <= _USABLE]
    differences.centre([p for p in usable if abs(p.moved) > _CURVED_STEP * p.size])

    jacobian, errors = np.zeros((scale.size, len(probes))), np.zeros(len(probes))
    measured = np.zeros(len(probes), dtype=bool)
    for j, probe in enumerate(probes):
        if probe.change is not None and probe.noise <= _USABLE:
            jacobian[:, j], errors[j], measured[j] = probe.change / probe.moved, probe.error, True
        elif probe.change is not None and abs(probe.moved) >= 0.1 * probe.longest:
            measured[j] = probe.noise > 1 or not probe.change.any()  # nothing above the noise
    return Slopes(jacobian, errors, measured)


class _Differences:
    """Runs beside the best one."""

    def __init__(self, problem: Problem, evaluator: Evaluator, best: Run, scale: Array) -> None:
        self._problem, self._evaluator, self._best, self._scale = problem, evaluator, best, scale
        self._noise = 0.0

    def take(self, probes: list[_Probe]) -> list[_Probe]:
        """Step each parameter, the other way if that fails; return the probes that got a change."""
        taken, turned = [], set()
        while probes := probes[: self._evaluator.remaining]:
            again = []
            for probe, run in zip(probes, self._run(probes, [p.step for p in probes]), strict=True):
                moved = self._moved(probe, run)
                if run.ok and moved:
                    probe.moved, probe.change = moved, self._change(run)
                    taken.append(probe)
                elif run.ok and abs(probe.step) < 10 * probe.longest:
                    probe.step *= 3  # rounded away on writing, and so answered from the cache
                    again.append(probe)
                elif probe.index not in turned:
                    turned.add(probe.index)
                    probe.step *= -1
                    again.append(probe)
            probes = again
        return taken

    def noise(self, probes: list[_Probe]) -> float:
        """The noise in one difference, from how far a step in all at once is from their sum."""
        probes = [probe for probe in probes if probe.change is not None and probe.change.any()]
        # Alternating, so that the best run's own noise does not add up; then, to pass a bound
        # or a constraint, within the steps that are known to work.
        count = len(probes)
        for shares in (np.resize([0.6, -0.6], count), np.full(count, 0.6 / max(count, 1))):
            if not (probes and self._evaluator.remaining):
                break
            point, indices = self._best.point.copy(), [probe.index for probe in probes]
            point[indices] += shares * [probe.moved for probe in probes]
            [run] = self._evaluator.map([point])
            if run.ok:
                made = np.array([self._moved(probe, run) / probe.moved for probe in probes])
                miss = self._change(run) - made @ np.array([probe.change for probe in probes])
                runs_in_it = 1 + made @ made + (1 - made.sum()) ** 2
                self._noise = float(np.linalg.norm(miss)) * math.sqrt(2 / runs_in_it)
                break
        return self._noise

    def centre(self, probes: list[_Probe]) -> None:
        """Add the opposite step, where it can be run, which cancels the curvature."""
        probes = probes[: self._evaluator.remaining]
        for probe, run in zip(probes, self._run(probes, [-p.moved for p in probes]), strict=True):
            if run.ok and probe.change is not None and (back := self._moved(probe, run)):
                probe.change = (
                    (probe.change - self._change(run)) * probe.moved / (probe.moved - back)
                )
                probe.noise, probe.central = probe.noise / 2, True

    def _run(self, probes: list[_Probe], steps: list[float]) -> list[Run]:
        points = np.tile(self._best.point, (len(probes), 1))
        for point, probe, step in zip(points, probes, steps, strict=True):
            point[probe.index] += step
        return self._evaluator.map(points)

    def _moved(self, probe: _Probe, run: Run) -> float:
        return float(run.point[probe.index] - self._best.point[probe.index])

    def _change(self, run: Run) -> Array:
        assert run.residuals is not None
        assert self._best.residuals is not None
        return self._scale * (run.residuals - self._best.residuals)


def _first_probe(problem: Problem, point: Array, index: int, precision: float) -> _Probe:
    value, low, high = float(point[index]), float(problem.lower[index]), float(problem.upper[index])
    width = high - low
    if problem.logarithmic[index]:
        width = min(width, value * math.log(high / low))
    size = min(abs(value), width)
    if low <= 0 <= high:
        # Zero says nothing about a parameter's size. Near it, err low: a short step is lengthened.
        size = max(size, 1e-4 * width) if size > 1e-12 * width else 1e-2 * width
    longest = _LONGEST_STEP * width
    step = problem.free[index].step or min(size * max(_FINEST_STEP, precision**0.5), longest)
    return _Probe(index, size, longest, step if high - value >= value - low else -step)


def _rounding(problem: Problem, best: Run, scale: Array) -> tuple[float, float]:
    """If all output is plainly printed to few digits: its relative precision, and the noise that
    this puts in a difference. Otherwise zeros.
    """
    assert best.residuals is not None
    precision, variance, start = 0.0, 0.0, 0
    for term in problem.terms:
        assert term.calibration is not None
        rows, sigma = slice(start, start + term.observed.size), term.calibration.sigma
        start = rows.stop
        simulated = (term.observed + best.residuals[rows]) * sigma
        slack = 1e-14 * (np.abs(simulated) + np.abs(term.calibration.observed))
        units = _last_digits(simulated, slack)
        if units is None:
            return 0.0, 0.0
        precision = max(precision, float(np.linalg.norm(units) / np.linalg.norm(simulated)))
        variance += float(np.sum((scale[rows] * units / sigma) ** 2)) / 6  # two uniform errors
    return precision, math.sqrt(variance)


def _last_digits(values: Array, slack: Array) -> Array | None:
    """What one in the last digit of each value is worth, for fixed decimals or fixed digits."""
    if not values.any():
        return None
    sizes = np.abs(values)
    decades = 10.0 ** np.floor(np.log10(np.maximum(sizes, 1e-12 * sizes.max())))
    for digits in range(10):
        for units in (np.full(values.size, decades.max()), decades):
            units = units / 10.0**digits
            if (np.abs(values - units * np.rint(values / units)) <= slack).all():
                return units if digits >= 2 else None  # else they are round numbers by nature
    return None
