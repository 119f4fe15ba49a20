"""Three fuzzy rules for the time that a silt takes to give constant run-off.

Run this file, after the study, to see the rules that it found and their error on fresh points.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import calibrant as cb
from calibrant.sim.fuzzy import FuzzySystem, Variable

CONDUCTIVITY = 5.0  # mm/h
DEFICIT = 190 * 0.42 * (1.0 - 0.5)  # suction in mm, times the pore space that is still empty
# Green-Ampt soil takes in CONDUCTIVITY * (1 + DEFICIT / depth). It ponds soonest under rain of
# 200 mm/h, and the run-off counts as constant once the rate is within 1 mm/h of its limit.
LEAST, MOST = CONDUCTIVITY * DEFICIT / (200 - CONDUCTIVITY), CONDUCTIVITY * DEFICIT / 1.0
DEPTHS = np.linspace(LEAST, MOST, 100)

SYSTEM = FuzzySystem(
    Variable("depth", 0, 200, ["small", "medium", "large"]),  # mm infiltrated at ponding
    Variable("hours", 0, 32),
)


def exact_hours(depth: NDArray[np.float64]) -> NDArray[np.float64]:
    """The time from ponding to constant run-off, by Green-Ampt."""
    by_suction: NDArray[np.float64] = DEFICIT * np.log((DEFICIT + MOST) / (DEFICIT + depth))
    return (MOST - depth - by_suction) / CONDUCTIVITY


def hours(**values: Any) -> Any:
    """The rules' answer at each depth of hours.csv."""
    return SYSTEM.tuned(values)(DEPTHS)


def fresh_error(values: dict[str, Any]) -> float:
    """The largest error in hours at 1,000 depths that the study has not seen."""
    depths = np.random.default_rng(0).uniform(LEAST, MOST, 1000)
    return float(np.abs(SYSTEM.tuned(values)(depths) - exact_hours(depths)).max())


if __name__ == "__main__":
    folder = Path(__file__).parent
    study = Path(sys.argv[1]).stem if sys.argv[1:] else "study"
    best = cb.load(folder / f"{study}.calibrant" / "runs.db").best
    print(SYSTEM.tuned(best).rules())
    print(f"Largest error on 1,000 fresh points: {fresh_error(best):.3f} h")
    SYSTEM.tuned(best).figure().write_html(folder / "memberships.html")
