"""All that one run of an SBML model does, as plain data that a worker process can be sent."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from calibrant.problem.expression import Expression
from calibrant.series import Key, Rows

Source: TypeAlias = float | str
"""A number, or the name of one of the study's parameters."""


class Condition(NamedTuple):
    """An SBML document, and the values of its parameters before its initial assignments."""

    name: str
    sbml: str
    inputs: Mapping[str, Source]


class Transfer(NamedTuple):
    """Inputs that are read from a simulation under another condition: at 0, or at steady state."""

    condition: Condition
    time: float
    inputs: Mapping[str, str]  # the selection that each is set to


class Protocol(NamedTuple):
    """A time course. Its `times` ascend, and the last may be infinite: the steady state."""

    condition: Condition
    times: Sequence[float]
    transfers: Sequence[Transfer] = ()


class Observable(NamedTuple):
    """One output: a formula, and for each of its symbols and rows an index into a run's values."""

    formula: Expression
    symbols: Mapping[str, Rows]
    size: int
    keys: tuple[Key, ...]
    key_names: tuple[str, ...]


class SimulationPlan(NamedTuple):
    """A run's values are a row of `selections` for each time of each protocol, then `sources`.

    `selections` and `states` are in libRoadRunner's notation, where `[A]` is a concentration.
    """

    protocols: Sequence[Protocol]
    selections: Sequence[str]
    states: Sequence[str]
    sources: Sequence[Source]
    observables: Mapping[str, Observable]

    @property
    def conditions(self) -> list[Condition]:
        """All that are simulated."""
        transfers = [each.condition for protocol in self.protocols for each in protocol.transfers]
        return [*transfers, *(each.condition for each in self.protocols)]

    @property
    def parameters(self) -> set[str]:
        """The study's parameters that it reads."""
        inputs = (source for each in self.conditions for source in each.inputs.values())
        return {source for source in (*self.sources, *inputs) if isinstance(source, str)}
