"""One stage of a study: its method, and the problem that it is given."""

import dataclasses
import json
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from calibrant.errors import StudyError, listing, suggestion
from calibrant.methods import Method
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
        return {n: v for n, v in self.constants.items() if full.constants.get(n) != v}

    def scope(self, full: Problem) -> str:
        """What makes its losses incomparable with the study's own. Equal scopes share runs."""
        targets = sorted(self.targets or full.targets)
        own = {
            "targets": targets != sorted(full.targets) and targets,
            "constants": self.own_constants(full),
        }
        return json.dumps({key: part for key, part in own.items() if part}, sort_keys=True)

    def scoped(self, full: Problem) -> Problem:
        """The study's problem under this stage's targets and constants."""
        _check_names("targets", self.targets or (), full.targets, "target")
        _check_names("constants", self.constants, [*full.names, *full.constants], "parameter")
        if self.scope(full) == "{}":
            return full
        targets = {n: t for n, t in full.targets.items() if n in (self.targets or full.targets)}
        return dataclasses.replace(
            full, targets=targets, parameters=_with_constants(full, self.constants)
        )

    def narrowed(self, scoped: Problem, previous: Values) -> tuple[Problem, Values]:
        """The problem that the method sees, and the values at which it holds the other unknowns."""
        _check_names("parameters", self.parameters or (), scoped.names, "free parameter")
        previous = self._carried(scoped, previous) if previous else {}
        starts = {
            n: _clipped(scoped.parameters[n], v) for n, v in previous.items() if n in scoped.names
        }
        defaults = scoped.free_values(scoped.start) | starts
        fixed = {n: defaults[n] for n in scoped.names if n not in (self.parameters or scoped.names)}
        if not (starts or fixed):
            return scoped, fixed
        parameters = _with_constants(scoped, fixed) | {
            name: dataclasses.replace(scoped.parameters[name], start=value)
            for name, value in starts.items()
            if name not in fixed
        }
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
        return previous | {n: getattr(v, "item", lambda v=v: v)() for n, v in carried.items()}


def _with_constants(problem: Problem, values: Values) -> dict[str, Parameter]:
    return {
        name: Parameter(value=values[name], factor=old.factor, offset=old.offset)
        if name in values
        else old
        for name, old in problem.parameters.items()
    }


def _clipped(parameter: Parameter, value: Value) -> Value:
    if parameter.choices or isinstance(value, str):
        return value
    low, high = parameter.hard_bounds
    inside = min(max(value, low), high)
    return round(inside) if parameter.discrete else float(inside)


def _check_names(key: str, names: Iterable[str], known: Collection[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise StudyError(
                f'"{name}" is not a {kind}. There are: {listing(known)}.{suggestion(name, known)}',
                at=(key,),
            )
