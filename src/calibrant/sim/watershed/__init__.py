"""A distributed rainfall and run-off model, after Zeigler and Moon (1997).

>>> plane = Terrain([3.0, 2.0, 1.0], cell_m=100)
>>> runoff = Watershed(plane, manning=0.05).simulate(Rain([0], [36]), hours=5)
>>> round(float(runoff.m3_per_s[-1]), 3)
0.3
"""

from calibrant.sim.watershed.green_ampt import GreenAmpt
from calibrant.sim.watershed.incremental import upstream_first
from calibrant.sim.watershed.model import Watershed
from calibrant.sim.watershed.rain import Rain, read_rain
from calibrant.sim.watershed.readable import cell_space
from calibrant.sim.watershed.runoff import Runoff
from calibrant.sim.watershed.soil import Soil
from calibrant.sim.watershed.solvers import Adaptive, FixedStep, Quantized
from calibrant.sim.watershed.terrain import Terrain, read_terrain

__all__ = [
    "Adaptive",
    "FixedStep",
    "GreenAmpt",
    "Quantized",
    "Rain",
    "Runoff",
    "Soil",
    "Terrain",
    "Watershed",
    "cell_space",
    "read_rain",
    "read_terrain",
    "upstream_first",
]
