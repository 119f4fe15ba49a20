"""The time of an event as a cell space grows, with the same ten gliders of Life in each."""

import gc
import math
import time

from calibrant.sim.devs import Atomic, CellSpace, Simulation

SIDES = (100, 316, 1000)
GENERATIONS = 360  # a glider moves a cell in four, so in every space it keeps meeting fresh cells
GLIDER = [(0, 1), (1, 2), (2, 0), (2, 1), (2, 2)]
ALIVE = {(row, 10 * k + column) for k in range(10) for row, column in GLIDER}


class Life(Atomic):
    """Tells its neighbours of its birth (1) or death (-1)."""

    def __init__(self, alive: bool) -> None:
        self.alive, self.around, self.events = False, 0, 0
        self.advance = 0.0 if alive else math.inf

    def time_advance(self) -> float:
        return self.advance

    def output(self) -> dict[str, list[int]]:
        return {"neighbours": [-1 if self.alive else 1]}

    def internal(self) -> None:
        self.alive = not self.alive
        self.plan()

    def external(self, elapsed: float, inputs: dict[str, list[int]]) -> None:
        for [change] in inputs.values():
            self.around += change
        self.plan()

    def plan(self) -> None:
        self.events += 1
        lives = self.around == 3 or (self.alive and self.around == 2)
        self.advance = math.inf if lives == self.alive else 1.0


def measure(side: int) -> tuple[float, float, int]:
    """Seconds to build, seconds to run, and the transitions made."""
    started = time.process_time()
    space = CellSpace((side, side), lambda *at: Life(at in ALIVE), neighbours=8, edges="wrap")
    simulation = Simulation(space)
    built = time.process_time()
    simulation.run(GENERATIONS)
    ended = time.process_time()
    assert sum(cell.alive for cell in space) == len(ALIVE)
    return built - started, ended - built, sum(cell.events for cell in space)


def main() -> None:
    taken: dict[int, list[tuple[float, float, int]]] = {side: [] for side in SIDES}
    for _ in range(3):
        for side in SIDES:
            gc.collect()
            taken[side].append(measure(side))
    print("| cells | building, s | transitions | µs each | ratio |\n" + "| --- " * 5 + "|")
    smallest = min(run for _, run, _ in taken[SIDES[0]])
    for side in SIDES:
        build, run, events = map(min, zip(*taken[side], strict=True))
        print(
            f"| {side * side:,} | {build:.2g} | {events:,} | {run / events * 1e6:.2f} | "
            f"{run / smallest:.2f} |"
        )


if __name__ == "__main__":
    main()
