"""The parameters of a fuzzy system, with their starts and bounds."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from calibrant.errors import StudyError, listing, suggestion
from calibrant.sim.fuzzy.variable import Variable, centres, membership_parameters, search_range

# Heuristic bounds for tuning.
_WIDTHS = (0.005, 1.0)  # as fractions of the range
_EXPONENTS = (0.5, 4.0)


class ParameterRef(NamedTuple):
    """Where a number of the system comes from: a named value, its mirror image (-1), or 0."""

    name: str
    sign: int = 1


class ParameterLayout:
    """The parameter behind each membership function, output label and rule."""

    def __init__(self, inputs: Sequence[Variable], output: Variable, symmetric: bool) -> None:
        self.starts: dict[str, float | str] = {}
        self.ranges: dict[str, tuple[float, float]] = {}  # a rule that picks a label has none
        self._inputs, self._output, self._symmetric = inputs, output, symmetric
        self.shapes = [self._shapes(variable) for variable in inputs]
        self.levels = self._centres(output, centres(output))
        self.antecedents = list(itertools.product(*(variable.labels for variable in inputs)))
        self.rules = self._rules()

    def rule_values(self, rules: Mapping[Any, float | str]) -> dict[str, float | str]:
        """The named values for rules that are given by their inputs' labels."""
        refs, labels = dict(zip(self.antecedents, self.rules, strict=True)), [*self._output.labels]
        values: dict[str, float | str] = {}
        for key, consequent in rules.items():
            antecedent = (key,) if isinstance(key, str) else key
            if antecedent not in refs:
                wanted = "; ".join(f"{v.name}: {listing(v.labels)}" for v in self._inputs)
                raise StudyError(f"rule {key!r}: name one label of each input, in order: {wanted}.")
            if labels and consequent not in labels:
                raise not_a_label(f"rule {key!r}", consequent, self._output)
            if not labels and isinstance(consequent, str):
                raise StudyError(f"rule {key!r}: {self._output.name} has no labels. Give a number.")
            name, sign = refs[antecedent]
            image = (
                labels[-1 - labels.index(consequent)]
                if isinstance(consequent, str)
                else -consequent
            )
            value = image if sign < 0 else consequent
            if image != consequent if sign == 0 else values.setdefault(name, value) != value:
                raise StudyError(
                    f"rule {key!r}: in a symmetric system, opposite labels give opposite outputs. "
                    "Leave this rule out."
                )
        return values

    def _shapes(self, variable: Variable) -> list[list[ParameterRef]]:
        """The parameters of an input's centres, of its widths, and of its exponents."""
        label_centres, widths, exponents = zip(*membership_parameters(variable), strict=True)
        span = variable.max - variable.min
        return [
            self._centres(variable, label_centres),
            self._even_refs(variable, "width", widths, (_WIDTHS[0] * span, _WIDTHS[1] * span)),
            self._even_refs(variable, "exponent", exponents, _EXPONENTS),
        ]

    def _centres(self, variable: Variable, starts: Sequence[float]) -> list[ParameterRef]:
        """Each centre keeps to an interval of its own, so that "small" stays below "large"."""
        if any(a >= b for a, b in itertools.pairwise(starts)):
            raise StudyError(f"{variable.name}: give its labels in order, from low to high.")
        self._check_mirrored(variable, starts, -1)
        low, high = search_range(variable)
        boundaries = [low, *((a + b) / 2 for a, b in itertools.pairwise(starts)), high]
        names = [f"{variable.name}_{label}_centre" for label in variable.labels]
        refs = self._refs(names, odd=True)
        for k, ref in enumerate(refs):
            if ref.sign > 0:
                self._add(ref.name, starts[k], (boundaries[k], boundaries[k + 1]))
        return refs

    def _even_refs(
        self, variable: Variable, what: str, starts: Sequence[float], bounds: tuple[float, float]
    ) -> list[ParameterRef]:
        self._check_mirrored(variable, starts, 1)
        names = [f"{variable.name}_{label}_{what}" for label in variable.labels]
        refs = self._refs(names, odd=False)
        for name, start, ref in zip(names, starts, refs, strict=True):
            if ref.name == name:
                self._add(name, start, bounds)
        return refs

    def _rules(self) -> list[ParameterRef]:
        output, labels = self._output, list(self._output.labels)
        names = ["_".join([output.name, "if", *antecedent]) for antecedent in self.antecedents]
        refs = self._refs(names, odd=True)
        for ref in refs:
            if ref.sign > 0 and labels:
                self._add(ref.name, labels[len(labels) // 2], None)
            elif ref.sign > 0:
                self._add(ref.name, (output.min + output.max) / 2, search_range(output))
        return refs

    def _refs(self, names: Sequence[str], odd: bool) -> list[ParameterRef]:
        """Under symmetry the first half mirrors the second, and the middle of an odd list is 0."""
        refs = [ParameterRef(name) for name in names]
        if self._symmetric:
            half = len(names) // 2
            refs[:half] = [ParameterRef(name, -1 if odd else 1) for name in names[::-1][:half]]
            if odd and len(names) % 2:
                refs[half] = ParameterRef(names[half], 0)
        return refs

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
