"""Discrete-event simulation in Parallel DEVS; Chow and Zeigler (1994)."""

from calibrant.sim.devs.cells import CellSpace
from calibrant.sim.devs.errors import SimulationError
from calibrant.sim.devs.frames import Acceptor, Frame, Generator, Transducer
from calibrant.sim.devs.models import Atomic, Coupled
from calibrant.sim.devs.quantisation import quantize
from calibrant.sim.devs.simulation import Simulation, simulate

__all__ = [
    "Acceptor",
    "Atomic",
    "CellSpace",
    "Coupled",
    "Frame",
    "Generator",
    "Simulation",
    "SimulationError",
    "Transducer",
    "quantize",
    "simulate",
]
