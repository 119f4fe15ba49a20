"""The values that a model really gets, once formats have rounded them."""

import contextlib
from collections.abc import Collection, Iterable, Mapping

from calibrant.errors import OutputError
from calibrant.models.templates.template import Placeholder
from calibrant.problem.parameter import Value

# Heuristics for the secant method that inverts an expression.
_SECANT_STEPS, _FIRST_STEP = 8, 1e-6
_DIGITS = 12  # of the root, so that values which write one text become one value


class Rounding:
    """How the formats of some placeholders round the values that pass through them."""

    def __init__(self, placeholders: Iterable[Placeholder], known: Collection[str] = ()) -> None:
        formats: dict[str, dict[tuple[str, str], Placeholder]] = {}
        exact: set[str] = set()
        for each in placeholders:
            names = each.uses(known)
            if len(names) == 1 and each.spec:
                formats.setdefault(names.pop(), {})[each.name, each.spec] = each
            else:  # an expression of several values cannot be inverted
                exact |= names
        self._lossy = {name: list(by.values()) for name, by in formats.items() if name not in exact}

    def __bool__(self) -> bool:
        return bool(self._lossy)

    def __call__(self, values: Mapping[str, Value]) -> dict[str, Value]:
        """The values that are changed, each by the finest of its formats."""
        changed: dict[str, Value] = {}
        for name, placeholders in self._lossy.items():
            value = values.get(name)
            if isinstance(value, float):
                written = [_read_back(each, name, value) for each in placeholders]
                nearest = min((abs(number - value), number) for number in written)[1]
                if nearest != value:
                    changed[name] = nearest
        return changed


def _read_back(placeholder: Placeholder, name: str, value: float) -> float:
    # What cannot be written fails its run.
    with contextlib.suppress(ValueError, ArithmeticError, OutputError):
        text = placeholder.fill({name: value})
        if placeholder.name == name:
            return float(text)
        root = _secant(placeholder, name, value, float(text))
        if placeholder.fill({name: root}) == text:
            return root
    return value


def _secant(placeholder: Placeholder, name: str, start: float, wanted: float) -> float:
    """The value near `start` at which the placeholder's expression is `wanted`."""

    def residual(x: float) -> float:
        return float(placeholder.value({name: x})) - wanted

    a, b = start + _FIRST_STEP * (abs(start) or 1), start
    at_a, at_b = residual(a), residual(b)
    for _ in range(_SECANT_STEPS):
        if at_a == at_b or not at_b:
            break
        a, at_a, b = b, at_b, b - at_b * (b - a) / (at_b - at_a)
        at_b = residual(b)
    return float(f"{b:.{_DIGITS}g}")
