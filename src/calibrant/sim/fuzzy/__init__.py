"""Fuzzy inference that any method can tune; Zeigler and Moon (1997), after Jang (1993)."""

from calibrant.sim.fuzzy.system import FuzzySystem
from calibrant.sim.fuzzy.variable import Variable

__all__ = ["FuzzySystem", "Variable"]
