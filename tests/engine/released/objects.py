"""Models that are given to `calibrate` as objects."""

import functools
import math

import numpy as np

import calibrant as cb
from calibrant import Parameter, StudyError
from calibrant.sim import devs
from calibrant.sim.devs import Atomic, Coupled, Frame, Generator, SimulationError, simulate
from calibrant.sim.fuzzy import FuzzySystem, Variable
from calibrant.sim.watershed import Rain, Soil, Terrain, Watershed, cell_space

TIMES = np.array([1.0, 2.0])
K = cb.Parameter(min=0.1, max=1)
TERRAIN, RAIN = Terrain([3.0, 2.0, 1.0], cell_m=100), Rain([0], [36])
CELL = cell_space(TERRAIN, 0.05, 1)[0, 0]
SYSTEM = FuzzySystem(Variable("x", 0, 1, ["low", "high"]), Variable("y", 0, 1), {"high": 1})


def plain(k):
    return np.exp(-k * TIMES).sum()


def scaled(k, scale):
    return scale * plain(k)


def with_parameter(k):
    if not isinstance(K, Parameter) or not isinstance(K, cb.Parameter):
        raise StudyError("K is no parameter.")
    return k / K.max


def watershed(k):
    runoff = Watershed(TERRAIN, k / 10, Soil(1)).simulate(RAIN, hours=1)
    return runoff.m3_per_s[-1] + CELL.depth


class Controller(FuzzySystem):
    pass


CONTROLLER = Controller(Variable("x", 0, 1, ["low", "high"]), Variable("y", 0, 1))
TUNE = SYSTEM.tuned


def fuzzy(k):
    return SYSTEM(k) + TUNE({"y_if_low": k})(0.5) + CONTROLLER(k)


class Delay(Atomic):
    inputs, outputs = ("job",), ("done",)

    def __init__(self, hours):
        self.hours, self.job = hours, None

    def time_advance(self):
        return math.inf if self.job is None else self.hours

    def output(self):
        return {"done": [self.job]}

    def internal(self):
        self.job = None

    def external(self, elapsed, inputs):
        self.job = inputs["job"][0]


class Shop(Coupled):
    def __init__(self):
        self.bench = self.add(Delay(1))


SHOP = Shop()


def discrete_event(k):
    try:
        turnaround = Frame(Delay(k), Generator(2, count=3)).run()["turnaround"]
    except SimulationError:
        return math.nan
    return turnaround + simulate(Delay(k), 1).time + devs.quantize(SHOP.bench.hours, 0.5)


MODELS = {
    "plain": plain,
    "partial": functools.partial(scaled, scale=2),
    "parameter": with_parameter,
    "watershed": watershed,
    "fuzzy": fuzzy,
    "devs": discrete_event,
    "lambda": lambda k: 2 * k,
}
