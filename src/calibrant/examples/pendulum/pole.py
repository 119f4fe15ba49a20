"""A pole on a cart, and a fuzzy controller that pushes the cart to keep it upright.

Run this file, after the study, to see the controller that it found and put it to the test.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import calibrant as cb
from calibrant.sim.fuzzy import FuzzySystem, Variable

Array = NDArray[np.float64]

GRAVITY, CART_KG, POLE_KG = 9.8, 1.0, 0.1
STEP = 0.01  # seconds for which a force is held

LABELS = ["negative", "zero", "positive"]
CONTROLLER = FuzzySystem(
    [
        Variable("angle", -20, 20, LABELS),
        Variable("spin", -50, 50, LABELS),
    ],  # degrees, and a second
    Variable("force", -60, 60, LABELS),  # newtons
    symmetric=True,
)

# Rows of angle and spin. By symmetry, the 30 that it trains on stand for their mirror images too.
TRAINING = np.array([(a, s) for a in (2, 4, 6, 8, 10) for s in (-20, -12, -4, 4, 12, 20)])
TESTS = np.array([(10, 20), (15, 30), (20, 40)])


def acceleration(angle: Array, spin: Array, force: Array, half_length: float) -> Array:
    """Of the pole's angle, in radians."""
    sin, cos, mass = np.sin(angle), np.cos(angle), CART_KG + POLE_KG
    push = (force + POLE_KG * half_length * spin**2 * sin) / mass
    inertia: Array = half_length * (4 / 3 - POLE_KG / mass * cos**2)
    tipping: Array = GRAVITY * sin - cos * push
    return tipping / inertia


def angles(controller: FuzzySystem, starts: Array, half_length: float, steps: int) -> Array:
    """Degrees from upright, with the steps on the last axis. A pole that falls stays at 90."""
    angle, spin = np.radians(starts.T)
    path = []
    for _ in range(steps):
        force = controller(np.degrees(angle), np.degrees(spin))
        for _ in range(2):  # forward Euler
            change = acceleration(angle, spin, force, half_length)
            angle, spin = angle + STEP / 2 * spin, spin + STEP / 2 * change
        path.append(angle)
    leaning = np.abs(np.degrees(np.stack(path, axis=-1)))
    return np.where(np.logical_or.accumulate(~(leaning < 90), axis=-1), 90, leaning)


def lean(**values: Any) -> Any:
    """The mean angle in degrees over the first second, from the training starts."""
    return angles(CONTROLLER.tuned(values), TRAINING, 0.5, 100).mean(axis=(-2, -1))


def settling_seconds(values: dict[str, Any], half_length: float) -> Array:
    """When the pole comes within half a degree for good, from each test start; NaN for never."""
    away = angles(CONTROLLER.tuned(values), TESTS, half_length, 1000) >= 0.5
    steps = np.logical_or.accumulate(away[:, ::-1], axis=1).sum(axis=1)
    return np.where(steps < 500, steps * STEP, np.nan)  # it must hold for the last 5 s of 10


if __name__ == "__main__":
    folder = Path(__file__).parent
    best = cb.load(folder / "study.calibrant" / "runs.db").best
    print(CONTROLLER.tuned(best).rules())
    print(f"Seconds to settle from (degrees, degrees a second) = {TESTS.tolist()}:")
    for metres in (0.25, 0.5, 1.0, 2.0):
        print(f"  half-length {metres:4} m: {settling_seconds(best, metres)}")
    CONTROLLER.tuned(best).figure().write_html(folder / "memberships.html")
