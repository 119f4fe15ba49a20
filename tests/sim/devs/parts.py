"""Small models for the tests."""

import math
from collections import deque

from calibrant.sim.devs import Atomic, Coupled


class Ticker(Atomic):
    """Sends its values one by one, a period apart."""

    outputs = ("out",)

    def __init__(self, period, *values):
        self.period, self.values = period, deque(values)

    def time_advance(self):
        return self.period if self.values else math.inf

    def output(self):
        return {"out": [self.values[0]]}

    def internal(self):
        self.values.popleft()


class Sink(Atomic):
    """Keeps `(time, inputs)` of each external transition."""

    inputs = ("in", "other")

    def __init__(self):
        self.time, self.got = 0.0, []

    def external(self, elapsed, inputs):
        self.time += elapsed
        self.got.append((self.time, inputs))


class Server(Atomic):
    """First come, first served, for the times that `draw` gives."""

    inputs, outputs = ("in",), ("out",)

    def __init__(self, draw):
        self.draw, self.queue, self.remaining = draw, deque(), math.inf

    def time_advance(self):
        return self.remaining

    def output(self):
        return {"out": [self.queue[0]]}

    def internal(self):
        self.queue.popleft()
        self.remaining = self.draw() if self.queue else math.inf

    def external(self, elapsed, inputs):
        self.remaining = self.remaining - elapsed if self.queue else self.draw()
        self.queue.extend(inputs["in"])


def delay(time):
    return Server(lambda: time)


def chain(*parts):
    """Each component's "out" coupled to the next one's "in"."""
    whole = Coupled()
    for position, part in enumerate(parts):
        whole.add(part)
        if position:
            whole.connect(parts[position - 1], "out", part, "in")
    return whole
