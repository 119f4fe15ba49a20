"""The SIR epidemic of Kermack and McKendrick (1927). Usage: python sir.py INPUT OUTPUT

It stands for any simulator: it reads a file, writes a file, and knows nothing of Calibrant.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

STEPS_A_DAY = 50


def simulate(beta: float, gamma: float, pupils: float, days: float) -> Iterator[str]:
    """A row a day, from one case on day 0, by the classical Runge-Kutta method."""

    def rates(s: float, i: float) -> tuple[float, float]:
        infections = beta * s * i / pupils
        return -infections, infections - gamma * i

    s, i, h = pupils - 1, 1.0, 1 / STEPS_A_DAY
    yield "day,susceptible,infected,recovered"
    for day in range(1, int(days) + 1):
        for _ in range(STEPS_A_DAY):
            s1, i1 = rates(s, i)
            s2, i2 = rates(s + h / 2 * s1, i + h / 2 * i1)
            s3, i3 = rates(s + h / 2 * s2, i + h / 2 * i2)
            s4, i4 = rates(s + h * s3, i + h * i3)
            s += h / 6 * (s1 + 2 * s2 + 2 * s3 + s4)
            i += h / 6 * (i1 + 2 * i2 + 2 * i3 + i4)
        yield f"{day},{s},{i},{pupils - s - i}"


if __name__ == "__main__":
    source, destination = map(Path, sys.argv[1:])
    lines = (line.split("=") for line in source.read_text().splitlines() if line.strip())
    inputs = {name.strip(): float(value) for name, value in lines}
    destination.write_text("\n".join(simulate(**inputs)) + "\n")
