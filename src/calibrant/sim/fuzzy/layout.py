"""The named values that make a fuzzy system, and the range in which a study searches each."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from calibrant.errors import StudyError, listing, suggestion
from calibrant.sim.fuzzy.variable import Variable, bells, centres, searched

_WIDTHS = (0.005, 1.0)  # as shares of the range
_EXPONENTS = (0.5, 4.0)


class Slot(NamedTuple):
    """Where a number of the system comes from: a named value, its mirror image (-1), or 0."""

    name: str
    sign: int = 1


class Layout:
    """A slot for each shape, output label and rule; and for each name, its start and its range."""

    def __init__(self, inputs: Sequence[Variable], output: Variable, symmetric: bool) -> None:
        self.starts: dict[str, float | str] = {}
        self.ranges: dict[str, tuple[float, float]] = {}  # a rule that picks a label has none
        self._inputs, self._output, self._symmetric = inputs, output, symmetric
        self.shapes = [self._shapes(variable) for variable in inputs]
        self.levels = self._centres(output, centres(output))
        self.conditions = list(itertools.product(*(variable.labels for variable in inputs)))
        self.rules = self._rules()

    def rule_values(self, rules: Mapping[Any, float | str]) -> dict[str, float | str]:
        """The named values for rules that are given by their inputs' labels."""
        slots, labels = dict(zip(self.conditions, self.rules, strict=True)), [*self._output.labels]
        values: dict[str, float | str] = {}
        for key, then in rules.items():
            condition = (key,) if isinstance(key, str) else key
            if condition not in slots:
                wanted = "; ".join(f"{v.name}: {listing(v.labels)}" for v in self._inputs)
                raise StudyError(f"rule {key!r}: name one label of each input, in order: {wanted}.")
            if labels and then not in labels:
                raise not_a_label(f"rule {key!r}", then, self._output)
            if not labels and isinstance(then, str):
                raise StudyError(f"rule {key!r}: {self._output.name} has no labels. Give a number.")
            name, sign = slots[condition]
            image = labels[-1 - labels.index(then)] if isinstance(then, str) else -then
            value = image if sign < 0 else then
            if image != then if sign == 0 else values.setdefault(name, value) != value:
                raise StudyError(
                    f"rule {key!r}: in a symmetric system, opposite labels give opposite outputs. "
                    "Leave this rule out."
                )
        return values

    def _shapes(self, variable: Variable) -> list[list[Slot]]:
        """The slots of an input's centres, of its widths, and of its exponents."""
        middles, widths, exponents = zip(*bells(variable), strict=True)
        span = variable.max - variable.min
        return [
            self._centres(variable, middles),
            self._even(variable, "width", widths, (_WIDTHS[0] * span, _WIDTHS[1] * span)),
            self._even(variable, "exponent", exponents, _EXPONENTS),
        ]

    def _centres(self, variable: Variable, starts: Sequence[float]) -> list[Slot]:
        """Each centre keeps to a stretch of its own, so that "small" stays below "large"."""
        if any(a >= b for a, b in itertools.pairwise(starts)):
            raise StudyError(f"{variable.name}: give its labels in order, from low to high.")
        self._check_mirrored(variable, starts, -1)
        low, high = searched(variable)
        fences = [low, *((a + b) / 2 for a, b in itertools.pairwise(starts)), high]
        names = [f"{variable.name}_{label}_centre" for label in variable.labels]
        slots = self._slots(names, odd=True)
        for k, slot in enumerate(slots):
            if slot.sign > 0:
                self._add(slot.name, starts[k], (fences[k], fences[k + 1]))
        return slots

    def _even(
        self, variable: Variable, what: str, starts: Sequence[float], bounds: tuple[float, float]
    ) -> list[Slot]:
        self._check_mirrored(variable, starts, 1)
        names = [f"{variable.name}_{label}_{what}" for label in variable.labels]
        slots = self._slots(names, odd=False)
        for name, start, slot in zip(names, starts, slots, strict=True):
            if slot.name == name:
                self._add(name, start, bounds)
        return slots

    def _rules(self) -> list[Slot]:
        output, labels = self._output, list(self._output.labels)
        names = ["_".join([output.name, "if", *condition]) for condition in self.conditions]
        slots = self._slots(names, odd=True)
        for slot in slots:
            if slot.sign > 0 and labels:
                self._add(slot.name, labels[len(labels) // 2], None)
            elif slot.sign > 0:
                self._add(slot.name, (output.min + output.max) / 2, searched(output))
        return slots

    def _slots(self, names: Sequence[str], odd: bool) -> list[Slot]:
        """Under symmetry the first half mirrors the second, and the middle of an odd list is 0."""
        slots = [Slot(name) for name in names]
        if self._symmetric:
            half = len(names) // 2
            slots[:half] = [Slot(name, -1 if odd else 1) for name in names[::-1][:half]]
            if odd and len(names) % 2:
                slots[half] = Slot(names[half], 0)
        return slots

    def _add(self, name: str, start: float | str, bounds: tuple[float, float] | None) -> None:
        if name in self.starts:
            raise StudyError(f'two parameters would be called "{name}". Rename a label.')
        self.starts[name] = start
        if bounds:
            self.ranges[name] = bounds

    def _check_mirrored(self, variable: Variable, values: Sequence[float], sign: int) -> None:
        near = 1e-9 * variable.max
        if self._symmetric and not (
            variable.min == -variable.max
            and all(
                math.isclose(a, sign * b, abs_tol=near)
                for a, b in zip(values, values[::-1], strict=True)
            )
        ):
            raise StudyError(
                f"{variable.name}: in a symmetric system, its range and its labels must mirror "
                "about 0."
            )


def not_a_label(place: str, given: object, output: Variable) -> StudyError:
    """The error for a rule whose output is unknown."""
    return StudyError(
        f'{place}: "{given}" is not a label of {output.name}. It has: {listing(output.labels)}.'
        f"{suggestion(str(given), output.labels)}"
    )
