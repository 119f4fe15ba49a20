"""Newton's law of cooling. Usage: python cooling.py INPUT OUTPUT"""

import math
import sys
from pathlib import Path


def simulate(rate: float, room: float, initial: float) -> str:
    """A table of the temperature in each minute of an hour."""
    rows = (f"{t},{room + (initial - room) * math.exp(-rate * t)}\n" for t in range(61))
    return "minute,celsius\n" + "".join(rows)


if __name__ == "__main__":
    source, destination = map(Path, sys.argv[1:])
    lines = (line.split("=") for line in source.read_text().splitlines() if line.strip())
    destination.write_text(simulate(**{name.strip(): float(value) for name, value in lines}))
