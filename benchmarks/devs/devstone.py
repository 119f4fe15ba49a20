"""DEVStone (Wainer, Glinsky and Gutierrez-Alcaraz 2011) here and in xdevs, building included.

The peer runs the models that it ships, without its flattening, which costs it more than it saves.
Both count their transitions, which must equal the closed forms. Times are the least CPU time of
turns taken in alternation.
"""

import argparse
import gc
import math
import sys
import time
from collections.abc import Callable
from itertools import pairwise

from calibrant.sim.devs import Atomic, Coupled, simulate

CASES = [
    ("LI", 100, 100),
    ("HI", 20, 20),
    ("HI", 20, 200),
    ("HI", 100, 40),
    ("HO", 100, 40),
    ("HOmod", 15, 15),
]
Counts = tuple[int, int]


class Relay(Atomic):
    """Answers any input at once with one value."""

    inputs, outputs = ("in",), ("out",)

    def __init__(self, advance: float = math.inf) -> None:
        self.advance, self.internals, self.externals, self.events = advance, 0, 0, 0

    def time_advance(self) -> float:
        return self.advance

    def output(self) -> dict[str, list[int]]:
        return {"out": [0]}

    def internal(self) -> None:
        self.internals += 1
        self.advance = math.inf

    def external(self, elapsed: float, inputs: dict[str, list[int]]) -> None:
        self.externals += 1
        self.events += len(inputs["in"])
        self.advance = 0.0


def build(kind: str, width: int, depth: int) -> tuple[Coupled, list[Relay]]:
    """The model with its seed, and the relays whose transitions count."""
    inputs = ("in", "in2") if kind in ("HO", "HOmod") else ("in",)
    outputs = ("out", "out2") if kind == "HO" else ("out",)
    level = Coupled(inputs, outputs)
    relays = [level.add(Relay())]
    level.connect(level, "in", relays[0], "in")
    level.connect(relays[0], "out", level, "out")
    for _ in range(depth - 1):
        inner, level = level, Coupled(inputs, outputs)
        level.add(inner)
        level.connect(level, "in", inner, "in")
        level.connect(inner, "out", level, "out")
        relays += (triangle if kind == "HOmod" else row)(kind, level, inner, width)
    root = Coupled()
    seed = root.add(Relay(0.0))
    root.add(level)
    for port in inputs:
        root.connect(seed, "out", level, port)
    return root, relays


def row(kind: str, level: Coupled, inner: Coupled, width: int) -> list[Relay]:
    relays = [level.add(Relay()) for _ in range(width - 1)]
    for relay in relays:
        level.connect(level, level.inputs[-1], relay, "in")
    if kind != "LI":
        for relay, following in pairwise(relays):
            level.connect(relay, "out", following, "in")
    if kind == "HO":
        level.connect(level, "in", inner, "in2")
        for relay in relays:
            level.connect(relay, "out", level, "out2")
    return relays


def triangle(kind: str, level: Coupled, inner: Coupled, width: int) -> list[Relay]:
    top = [level.add(Relay()) for _ in range(width - 1)]
    rows = [[level.add(Relay()) for _ in range(size)] for size in range(width - 1, 0, -1)]
    for relay in top:
        level.connect(level, "in2", relay, "in")
        level.connect(relay, "out", inner, "in2")
        for below in rows[0]:
            level.connect(below, "out", relay, "in")
    for relays in rows:
        level.connect(level, "in2", relays[0], "in")
    for upper, lower in pairwise(rows):
        for relay, above in zip(lower, upper[1:], strict=True):
            level.connect(relay, "out", above, "in")
    return top + [relay for relays in rows for relay in relays]


def expected(kind: str, width: int, depth: int) -> int:
    """The number of internal transitions, which is also that of the external ones."""
    chain = width * (width - 1) // 2
    if kind == "HOmod":
        # The level below k others gets k (width - 1) + 1 waves on its second port.
        waves = [k * (width - 1) + 1 for k in range(depth - 1)]
        return 1 + sum(n * chain + (n + width - 1) * (width - 1) for n in waves)
    return 1 + (depth - 1) * (width - 1 if kind == "LI" else chain)


def ours(kind: str, width: int, depth: int) -> Counts:
    root, relays = build(kind, width, depth)
    simulate(root)
    return sum(relay.internals for relay in relays), sum(relay.externals for relay in relays)


def theirs(kind: str, width: int, depth: int) -> Counts:
    from xdevs.examples.devstone.devstone import DEVStone
    from xdevs.sim import Coordinator

    root = DEVStone("root", kind, width, depth, 0, 0, test=True)
    coordinator = Coordinator(root)
    coordinator.initialize()
    coordinator.simulate_time()
    return root.n_internals, root.n_externals


def seconds(simulator: Callable[..., Counts], case: tuple[str, int, int]) -> float:
    gc.collect()
    started = time.process_time()
    counts = simulator(*case)
    taken = time.process_time() - started
    assert counts == (expected(*case),) * 2, (simulator.__name__, case, counts, expected(*case))
    return taken


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=3)
    turns = parser.parse_args().turns
    sys.setrecursionlimit(10_000)  # for the peer
    theirs("LI", 2, 2)  # its imports
    print("| model | width | depth | internal transitions | Calibrant, s | xdevs, s | ratio |")
    print("| --- " * 7 + "|")
    for case in CASES:
        taken = [(seconds(ours, case), seconds(theirs, case)) for _ in range(turns)]
        own, peer = map(min, zip(*taken, strict=True))
        print(
            f"| {' | '.join(map(str, case))} | {expected(*case):,} | {own:.3g} | {peer:.3g} | "
            f"{peer / own:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
