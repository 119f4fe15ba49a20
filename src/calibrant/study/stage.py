"""One stage of a study: its method, and the problem that it is given."""

import dataclasses
import json
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calibrant.errors import StudyError, listing, suggestion
from calibrant.methods import Method
from calibrant.problem.array_keys import ArrayValue, as_value
from calibrant.problem.parameter import Parameter, Value
from calibrant.problem.problem import Problem
from calibrant.problem.space import Values


@dataclass(frozen=True)
class Stage:
    """A method, with the free `parameters`, `targets` and `constants` that it alone has.

    `carry` maps the values that the stage before ended at to those that this one starts from.
    """

    method: Method
    parameters: tuple[str, ...] | None = None
    targets: tuple[str, ...] | None = None
    constants: Values = field(default_factory=dict)
    carry: Callable[[Values], Mapping[str, Value]] | None = None

    def own_constants(self, full: Problem) -> Values:
        """Its constants that differ from the study's."""
        return {n: v for n, v in self.constants.items() if not _same(full.constants.get(n), v)}

    def scope(self, full: Problem) -> str:
        """What makes its losses incomparable with the study's own. Equal scopes share runs."""
        targets = sorted(self.targets or full.targets)
        own = {
            "targets": targets != sorted(full.targets) and targets,
            "constants": self.own_constants(full),
        }
        given = {key: part for key, part in own.items() if part}
        return json.dumps(given, sort_keys=True, default=lambda array: repr(ArrayValue(array)))

    def scoped(self, full: Problem) -> Problem:
        """The study's problem under this stage's targets and constants."""
        _check_names("targets", self.targets or (), full.targets, "target")
        _check_names("constants", self.constants, [*full.slices, *full.constants], "parameter")
        if self.scope(full) == "{}":
            return full
        targets = {n: t for n, t in full.targets.items() if n in (self.targets or full.targets)}
        return dataclasses.replace(
            full, targets=targets, parameters=_with_constants(full, self.constants)
        )

    def narrowed(self, scoped: Problem, previous: Values) -> tuple[Problem, Values]:
        """The problem that the method sees, and the values at which it holds the other unknowns."""
        _check_names("parameters", self.parameters or (), scoped.slices, "free parameter")
        previous = self._carried(scoped, previous) if previous else {}
        free, chosen = scoped.slices, set(self.parameters or scoped.slices)
        moved = {n: scoped.parameters[n].starting_at(v) for n, v in previous.items() if n in free}
        starts = {n: _clipped(scoped.parameters[n], previous[n]) for n in moved}
        defaults = scoped.with_derived(scoped.free_values(scoped.start) | starts)
        fixed = {n: defaults[n] for n in free if n not in chosen}
        if not (starts or fixed):
            return scoped, fixed
        parameters = _with_constants(scoped, fixed) | {n: moved[n] for n in moved if n in chosen}
        return dataclasses.replace(scoped, parameters=parameters), fixed

    def with_starts(self, problem: Problem, previous: Values, samples: Sequence[Values]) -> Problem:
        """The narrowed problem, with the samples that the stage before left as its `starts`."""
        defaults, points = problem.free_values(problem.start), []
        for sample in samples:
            values = self._carried(problem, previous | sample)
            known = {n: _clipped(problem.parameters[n], values[n]) for n in defaults if n in values}
            points.append(problem.point(defaults | known))
        return dataclasses.replace(problem, starts=np.array(points)) if points else problem

    def _carried(self, scoped: Problem, previous: Values) -> Values:
        if self.carry is None:
            return previous
        try:
            carried = dict(self.carry(dict(previous)))
        except Exception as error:
            raise StudyError(
                f"{type(error).__name__}: {error}. It takes a dict of the values so far, "
                "and returns a dict of new ones.",
                at=("carry",),
            ) from error
        _check_names("carry", carried, scoped.parameters, "parameter")
        return previous | {name: as_value(value) for name, value in carried.items()}


def _with_constants(problem: Problem, values: Values) -> dict[str, Parameter]:
    return {
        name: Parameter(value=values[name], factor=old.factor, offset=old.offset, shape=_shape(old))
        if name in values
        else old
        for name, old in problem.parameters.items()
    }


def _shape(parameter: Parameter) -> tuple[int, ...] | None:
    """A free array keeps its shape when it is held. A constant may take another."""
    return parameter.shape if parameter.free else None


def _clipped(parameter: Parameter, value: Any) -> Any:
    moved = parameter.clipped(value)
    return parameter.elements.stored(moved) if parameter.elements else moved


def _same(first: Any, second: Any) -> bool:
    is_array = isinstance(first, np.ndarray) or isinstance(second, np.ndarray)
    return np.array_equal(first, second) if is_array else bool(first == second)


def _check_names(key: str, names: Iterable[str], known: Collection[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise StudyError(
                f'"{name}" is not a {kind}. There are: {listing(known)}.{suggestion(name, known)}',
                at=(key,),
            )
