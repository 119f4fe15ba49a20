"""Output quantisation: a value is sent only when it reaches another quantum level."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any


def quantize(value: float, quantum: float) -> float:
    """Return the multiple of `quantum` nearest to `value`, as a quantised cell space sends it."""
    return round(value / quantum) * quantum


class QuantizedOutput:
    """A model's output function, without the values on `ports` whose level is unchanged."""

    def __init__(
        self,
        output: Callable[[], Any],
        ports: Iterable[str],
        quantum: float,
        model_error: Callable[[str], Exception],
    ) -> None:
        self._output, self._quantum, self._model_error = output, quantum, model_error
        self._last: dict[str, float | None] = dict.fromkeys(ports)

    def __call__(self) -> Any:
        sent = self._output()
        if type(sent) is not dict and not isinstance(sent, Mapping):
            return sent
        last = self._last
        return {p: self._changes(p, bag) if p in last else bag for p, bag in sent.items()}

    def _changes(self, port: str, bag: Iterable[float]) -> list[float]:
        changes = []
        try:
            for value in bag:
                level = quantize(value, self._quantum)
                if level != self._last[port]:
                    changes.append(level)
                    self._last[port] = level
        except (TypeError, ValueError, OverflowError):
            raise self._model_error(
                f'sends {bag!r} on "{port}". With a quantum, send a list of finite numbers.'
            ) from None
        return changes
