"""The best values, between their bounds."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from calibrant.diagnostics.summary import StudySummary
from calibrant.problem.array_keys import plain
from calibrant.problem.parameter import Parameter, Value
from calibrant.problem.problem import Problem
from calibrant.report.titles import parameter_row
from calibrant.wording import counted, show

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class ParameterRow:
    """A parameter's best value. `position` is its position between the bounds, where it has any."""

    name: str
    value: Value | None
    note: str
    bounds: tuple[float, float] | None
    position: float | None


def section(summary: StudySummary, runs: "pd.DataFrame") -> list[ParameterRow]:
    """The free parameters, then the derived ones, then the constants."""
    problem, positions = summary.problem, {}
    if summary.best:
        point = problem.point(summary.best)
        with np.errstate(all="ignore"):
            unit = np.nan_to_num(problem.to_unit(point)).clip(0, 1)
        positions = {
            n: unit[own.start] for n, own in problem.slices.items() if n not in problem.arrays
        }
    rows = []
    for name, parameter in sorted(
        problem.parameters.items(), key=lambda item: (not item[1].free, item[1].value is not None)
    ):
        value = summary.best.get(name, plain(parameter.value))
        title = parameter_row(name, parameter)
        if note := _by_experiment(problem, name):
            rows.append(ParameterRow(title, None, note, None, None))
            continue
        has_range = parameter.free and not (
            parameter.choices or parameter.shape or parameter.unbounded
        )
        bounds = parameter.bounds if has_range else None
        rows.append(
            ParameterRow(title, value, _note(parameter, value), bounds, positions.get(name))
        )
    return rows


def _by_experiment(problem: Problem, name: str) -> str:
    """A constant's values, if the experiments differ in it."""
    default = problem.parameters[name].value
    own = {label: each.constants.get(name, default) for label, each in problem.experiments.items()}
    given = [
        f"{show(plain(value))} in {label}" for label, value in own.items() if value is not None
    ]
    return ", ".join(given) if set(own.values()) != {default} else ""


def _note(parameter: Parameter, value: Value | None) -> str:
    notes = []
    if parameter.expression:
        notes.append(f"= {parameter.expression}")
    elif parameter.choices:
        notes.append("one of " + ", ".join(map(show, parameter.choices)))
    elif not parameter.free:
        notes.append("constant")
    elif parameter.discrete:
        notes.append("integer")
    if elements := parameter.elements:
        notes.append(counted(elements.size, elements.kind))
    if parameter.correlation:
        notes.append(f"{parameter.correlation.model} correlation")
    if parameter.scale == "log":
        notes.append("log scale")
    if parameter.unbounded:
        ends = {"at least": parameter.min, "at most": parameter.max}
        given = [f"{words} {show(plain(end))}" for words, end in ends.items() if end is not None]
        notes += given or ["no bounds"]
    if parameter.prior:
        notes.append(f"{parameter.prior.name} prior")
    if value is not None and (parameter.factor, parameter.offset) != (1, 0):
        notes.append(f"the model gets {show(parameter.for_model(value))}")
    return "; ".join(notes)
