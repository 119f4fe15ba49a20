"""The record of a simulation. It wraps the models, so an untraced one pays nothing for it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any

from calibrant.sim.devs.flattening import OUTSIDE, FlatModel
from calibrant.sim.devs.models import Atomic, Bags

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("time", "model", "event", "port", "value")


class Trace:
    """A row for each value sent or received, and for each transition with the `states` after it."""

    def __init__(self, states: Sequence[str], clock: Callable[[], float]) -> None:
        self._states, self._clock = states, clock
        self._rows: list[tuple[Any, ...]] = []

    def models(self, flat: FlatModel) -> list[Atomic]:
        """Proxies for the atomic models, which record their transitions."""
        return [
            _Traced(model, flat.names[number], self, number == OUTSIDE)
            for number, model in enumerate(flat.models)
        ]

    def output(self, name: str, output: Callable[[], Any]) -> Any:
        """Call a model's `output`, and record what it sends."""
        sent = output()
        if isinstance(sent, Mapping):
            sent = {p: list(bag) if isinstance(bag, Iterator) else bag for p, bag in sent.items()}
            self.values(name, "output", sent)
        return sent

    def values(self, name: str, event: str, bags: Mapping[str, Any]) -> None:
        """Record what a model sends or receives."""
        time, blank = self._clock(), [None] * len(self._states)
        for port, bag in bags.items():
            if hasattr(bag, "__iter__"):  # the kernel has the message for one that is not
                for value in bag:
                    # The copy of an object that equals only itself could not be looked up.
                    kind: Any = type(value)
                    recorded = value if kind.__eq__ is object.__eq__ else _snapshot(value)
                    self._rows.append((time, name, event, port, recorded, *blank))

    def transition(self, name: str, event: str, model: Atomic) -> None:
        """Record a transition that has just been made."""
        states = [_snapshot(getattr(model, state, None)) for state in self._states]
        self._rows.append((self._clock(), name, event, None, None, *states))

    def table(self) -> "pd.DataFrame":
        """The rows so far. A state named like another column takes a trailing underscore."""
        import pandas as pd

        states = [f"{state}_" if state in _COLUMNS else state for state in self._states]
        table = pd.DataFrame(self._rows, columns=[*_COLUMNS, *states], dtype=object)
        for column in ("time", *states):
            table[column] = pd.Series(table[column].tolist(), dtype=None if self._rows else float)
        return table


class _Traced(Atomic):
    def __init__(self, model: Atomic, name: str, trace: Trace, outside: bool) -> None:
        self._model, self._name, self._trace, self._outside = model, name, trace, outside

    def time_advance(self) -> float:
        return self._model.time_advance()

    def internal(self) -> None:
        self._model.internal()
        self._record("internal")

    def external(self, elapsed: float, inputs: Bags) -> None:
        self._trace.values(self._name, "input", inputs)
        self._model.external(elapsed, inputs)
        self._record("external")

    def confluent(self, inputs: Bags) -> None:
        self._trace.values(self._name, "input", inputs)
        self._model.confluent(inputs)
        self._record("confluent")

    def _record(self, event: str) -> None:
        if not self._outside:
            self._trace.transition(self._name, event, self._model)


def _snapshot(value: Any) -> Any:
    """A value as it is now, though a model may change it later."""
    try:
        return deepcopy(value)
    except Exception:  # an open file, a lock, a generator
        return value
