"""Outputs that are sent only when they have changed enough to matter."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any


def quantize(value: float, quantum: float) -> float:
    """The multiple of `quantum` that is nearest to `value`: what a quantized cell space sends."""
    return round(value / quantum) * quantum


class Quantized:
    """A model's `output`, less the numbers on `ports` that would tell nothing new."""

    def __init__(
        self,
        output: Callable[[], Any],
        ports: Iterable[str],
        quantum: float,
        mistake: Callable[[str], Exception],
    ) -> None:
        self._output, self._quantum, self._mistake = output, quantum, mistake
        self._last: dict[str, float | None] = dict.fromkeys(ports)

    def __call__(self) -> Any:
        sent = self._output()
        if type(sent) is not dict and not isinstance(sent, Mapping):
            return sent
        last = self._last
        return {p: self._changes(p, bag) if p in last else bag for p, bag in sent.items()}

    def _changes(self, port: str, bag: Iterable[float]) -> list[float]:
        kept = []
        try:
            for value in bag:
                level = quantize(value, self._quantum)
                if level != self._last[port]:
                    kept.append(level)
                    self._last[port] = level
        except (TypeError, ValueError, OverflowError):
            raise self._mistake(
                f'sends {bag!r} on "{port}". With a quantum, send a list of finite numbers.'
            ) from None
        return kept
