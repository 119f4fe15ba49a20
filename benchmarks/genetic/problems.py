"""The seven test problems, each as a loss that is zero at the optimum.

The report leaves the number of bits, the slope of the traps and the layout of the mesh unsaid, and
only names the Royal Road. Those are the usual definitions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import calibrant as cb
from calibrant.problem.problem import Problem

SOLVED = 1e-9


@dataclass(frozen=True)
class Case:
    """A loss over an array of `size` like parameters, of so many `bits` each."""

    name: str
    loss: Callable[[np.ndarray], float]
    size: int
    parameter: cb.Parameter
    bits: int = 1

    @property
    def problem(self):
        return Problem({f"x{i}": self.parameter for i in range(self.size)})


BIT = cb.Parameter(0, 1, integer=True)
HUNDREDTHS = cb.Parameter(-5.12, 5.12)  # in 10 bits
THOUSANDTHS = cb.Parameter(-65.536, 65.536)  # in 17 bits

_HOLES = [(16 * (j % 5) - 32, 16 * (j // 5) - 32) for j in range(25)]
_TRAP_THOUSANDTHS = 1000 - np.array([580, 435, 290, 145, 0, 1000])
_PART_HUNDREDTHS = [0, 2, 4, 6, 8, -2, -4, -6, 0]


def _sphere(x):
    return float(x @ x)


def _step(x):
    return 30 + float(np.floor(x + 1e-9).sum())  # a level on a whole number is not just below it


def _foxholes(point):
    """The optimum, 0.998004, is taken as found at 0.998005."""
    x, y = point.tolist()
    depth = sum(1 / (j + (x - a) ** 6 + (y - b) ** 6) for j, (a, b) in enumerate(_HOLES, 1))
    return max(0.0, 1 / (0.002 + depth) - 0.998005)


def _rastrigin(x):
    return float(10 * x.size + x @ x - 10 * np.cos(2 * np.pi * x).sum())


def _traps(x):
    ones = x.reshape(-1, 5).dot(np.ones(5)).astype(int)
    return int(_TRAP_THOUSANDTHS[ones].sum()) / 1000


def _royal_road(x):
    """Holland's function of 1993, with the defaults in Jones (1994). Its maximum is 12.8."""
    ones = x.reshape(16, 15)[:, :8].sum(axis=1).astype(int).tolist()
    score = sum(_PART_HUNDREDTHS[count] for count in ones)
    complete = [count == 8 for count in ones]
    while any(complete):
        score += 100 + 30 * (sum(complete) - 1)
        complete = [a and b for a, b in zip(complete[::2], complete[1::2], strict=False)]
    return (1280 - score) / 100


def trap(bits):
    """Deceptive blocks of five bits: hill climbing leads away from the optimum, all ones."""
    return Case(f"trap, {bits} bits", _traps, bits, BIT)


def mesh(side):
    """How many edges of a torus join two vertices of one colour."""
    vertices = np.arange(side * side).reshape(side, side)
    neighbours = np.array([np.roll(vertices, 1, axis).ravel() for axis in (0, 1)])
    return Case(
        f"mesh, {side} x {side}", lambda x: np.count_nonzero(x[neighbours] == x), side * side, BIT
    )


F1 = Case("De Jong F1", _sphere, 3, HUNDREDTHS, 10)
F3 = Case("De Jong F3", _step, 5, HUNDREDTHS, 10)
F5 = Case("De Jong F5", _foxholes, 2, THOUSANDTHS, 17)
RASTRIGIN = Case("Rastrigin", _rastrigin, 20, HUNDREDTHS, 10)
ROYAL_ROAD = Case("Royal Road", _royal_road, 240, BIT)
