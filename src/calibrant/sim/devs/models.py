"""Atomic and coupled models."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self, TypeAlias, TypeVar

from calibrant.sim.devs.errors import SimulationError, unknown_port

Bags: TypeAlias = dict[str, list[Any]]
Component = TypeVar("Component", bound="Atomic | Coupled")

# In a coupling, the position that stands for the coupled model itself.
SELF = -1
_SEQUENCE_TYPES = (tuple, list)


class Atomic:
    """An atomic model. Subclass it, declare `inputs` and `outputs`, and override what it needs.

    The state is yours: the simulation sets no attribute, and there is no `__init__` to call.

    Example:
        >>> class Clock(Atomic):
        ...     outputs = ("tick",)
        ...     def time_advance(self): return 1.0
        ...     def output(self): return {"tick": ["now"]}
        >>> simulate(Clock(), until=2).outputs
        {'tick': [(1.0, 'now'), (2.0, 'now')]}
    """

    __slots__ = ()

    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()

    def time_advance(self) -> float:
        """The time from the last transition to the next internal one; `math.inf` if passive."""
        return math.inf

    def output(self) -> Mapping[str, Sequence[Any]] | None:
        """The output function: a bag (list) for each port, just before an internal transition."""
        return None

    def internal(self) -> None:
        """The internal transition, when the time advance has run out."""

    def external(self, elapsed: float, inputs: dict[str, list[Any]]) -> None:
        """The external transition, when input arrives `elapsed` after the last transition.

        `inputs` holds the ports that received something. It and its lists are yours to change.
        """

    def confluent(self, inputs: dict[str, list[Any]]) -> None:
        """The confluent transition, when input arrives just as the time advance runs out."""
        self.internal()
        self.external(0.0, inputs)


class Coupled:
    """A coupled model: components, atomic or coupled, and the couplings between their ports.

    Args:
        inputs, outputs: The names of its own ports.
        name: For errors and traces. Default: that of its class.

    Example:
        >>> top = Coupled(outputs=["job"])
        >>> top.connect(top.add(Generator(2, count=1)), "out", top, "job")
        >>> simulate(top).outputs
        {'job': [(2.0, 0)]}
    """

    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    _wiring: "Wiring"

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        self = super().__new__(cls)
        object.__setattr__(self, "_wiring", Wiring())  # here, as __init__ may never be called
        return self

    def __init__(
        self, inputs: Sequence[str] = (), outputs: Sequence[str] = (), name: str | None = None
    ) -> None:
        if inputs:
            self.inputs = inputs
        if outputs:
            self.outputs = outputs
        if name is not None:
            self.name = name

    def add(self, model: Component, name: str | None = None) -> Component:
        """Make `model` a component, and return it.

        Errors and traces call it by `name`, or else by its attribute `name` or its class.
        """
        wiring = self._wiring
        if not isinstance(model, (Atomic, Coupled)):
            raise not_a_model(model)
        position = len(wiring.components)
        if model is self or wiring.positions.setdefault(id(model), position) != position:
            raise added_twice(model)
        wiring.components.append(model)
        if name is not None:
            wiring.names[position] = name
        return model

    def connect(
        self, source: "Atomic | Coupled", output: str, receiver: "Atomic | Coupled", input: str
    ) -> None:
        """Couple the port `output` of `source` to the port `input` of `receiver`.

        Each is a component, or this model itself for an external input or output coupling.
        """
        wiring = self._wiring
        try:  # the usual case, quickly
            if source is self:
                start, sending = SELF, self.inputs
            else:
                start, sending = wiring.positions[id(source)], source.outputs
            if receiver is self:
                end, receiving = SELF, self.outputs
            else:
                end, receiving = wiring.positions[id(receiver)], receiver.inputs
            plain = type(sending) in _SEQUENCE_TYPES and type(receiving) in _SEQUENCE_TYPES
        except KeyError:
            plain = False
        if not (plain and output in sending and input in receiving):
            start = self._checked(source, output, "outputs", "inputs")
            end = self._checked(receiver, input, "inputs", "outputs")
        wiring.couplings[start, output, end, input] = None

    def _checked(self, model: "Atomic | Coupled", port: str, side: str, opposite: str) -> int:
        """The position of one end of a coupling. A component's port must be among its `side`."""
        if model is self:
            position, side, opposite = SELF, opposite, side
        elif id(model) in self._wiring.positions:
            position = self._wiring.positions[id(model)]
        elif isinstance(model, Atomic | Coupled):
            raise SimulationError(
                f"{label(model)} is not a component of {label(self)}. Add it first, or couple it "
                "through the ports of the model that holds it."
            )
        else:
            raise not_a_model(model)
        if port in declared_ports(model, side):
            return position
        name = display_name(label(self) if model is self else self._labels()[position], model)
        if port in declared_ports(model, opposite):
            raise SimulationError(
                f'"{port}" is an {opposite[:-1]} port of {name}, but this coupling needs an '
                f"{side[:-1]} port. A coupling runs from a component's output or the coupled "
                "model's input, to a component's input or the coupled model's output."
            )
        raise unknown_port(name, side, port, declared_ports(model, side))

    def _labels(self) -> list[str]:
        """What each component is called. Duplicates are numbered from 0."""
        wiring = self._wiring
        labels = [
            str(wiring.names.get(i) or label(component))
            for i, component in enumerate(wiring.components)
        ]
        counts, seen = Counter(labels), Counter[str]()
        for position, text in enumerate(labels):
            if counts[text] > 1:
                labels[position] = f"{text}[{seen[text]}]"
                seen[text] += 1
        return labels


class Wiring:
    """The components of a coupled model, and its couplings as an ordered set."""

    def __init__(self) -> None:
        self.components: list[Atomic | Coupled] = []
        self.positions: dict[int, int] = {}  # by id, as dataclasses are equal and unhashable
        self.names: dict[int, str] = {}
        self.couplings: dict[tuple[int, str, int, str], None] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.positions = {
            id(component): position for position, component in enumerate(self.components)
        }


def declared_ports(model: Atomic | Coupled, side: str) -> list[str]:
    """A model's "inputs" or "outputs": its class's too, which a state of that name may hide."""
    shared, own = getattr(type(model), side), getattr(model, side)
    if own is shared and type(own) is tuple:
        return list(own)
    found: dict[str, None] = {}
    for ports in (shared, own):
        if isinstance(ports, str):  # ("job") for ("job",)
            found[ports] = None
        elif isinstance(ports, Collection):
            found |= {port: None for port in ports if isinstance(port, str)}
    return list(found)


def is_stub(method: object) -> bool:
    """Whether a method is still `...` or `pass`, rather than one that forgets to return."""
    code = getattr(method, "__code__", None)
    return code is not None and not code.co_names


def label(model: Atomic | Coupled) -> str:
    """A model's own name, or else that of its class."""
    name = getattr(model, "name", None)
    return name if isinstance(name, str) and name else type(model).__name__


def display_name(name: str, model: Atomic | Coupled) -> str:
    """A name for a message, with the model's class if the name does not tell it."""
    kind = type(model).__name__
    return name if kind in name else f"{name} ({kind})"


def not_a_model(given: object) -> SimulationError:
    """The error for something that is given where a model belongs."""
    if isinstance(given, type):
        return SimulationError(f"{given.__name__} is a class. Give a model: {given.__name__}(...).")
    return SimulationError(
        f"{repr(given)[:60]} is not a model. Give an instance of Atomic or Coupled."
    )


def added_twice(model: Atomic | Coupled) -> SimulationError:
    """The error for a model that has two places in a hierarchy."""
    return SimulationError(
        f"{display_name(label(model), model)} is added twice, or to itself. A model has one place: "
        "make a new one for each."
    )
