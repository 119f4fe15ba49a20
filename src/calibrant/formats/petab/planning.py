"""The simulations that a problem's measurements need, and where each output finds its values."""

from collections.abc import Mapping, Sequence

import numpy as np

from calibrant.errors import located
from calibrant.formats.petab.conditions import ConditionTable
from calibrant.formats.petab.formulas import written
from calibrant.formats.petab.measurements import Measurement, keys_of
from calibrant.models.sbml.plan import Observable, SimulationPlan, Source
from calibrant.problem.expression import Expression


def plan_for(
    targets: Mapping[str, Sequence[Measurement]], conditions: ConditionTable
) -> SimulationPlan:
    """One time course for each pair of conditions, and an output for each target."""
    document = conditions.document
    every = [each for members in targets.values() for each in members]
    points = sorted({(each.protocol, each.time) for each in every})
    times: dict[tuple[str, str], list[float]] = {}
    for protocol, time in points:
        times.setdefault(protocol, []).append(time)
    read = sorted({n for m in every for n in m.observable.formula_names if n not in m.sources})
    selections = ["time", *map(document.selection, read)]  # libRoadRunner needs at least one
    row_of = {point: row * len(selections) for row, point in enumerate(points)}
    column_of = {name: column for column, name in enumerate(read, 1)}
    sources: dict[Source, int] = {}

    def index(each: Measurement, name: str) -> int:
        if name not in each.sources:
            return row_of[each.protocol, each.time] + column_of[name]
        return len(points) * len(selections) + sources.setdefault(each.sources[name], len(sources))

    observables = {}
    for target, members in targets.items():
        distinct = list({(each.protocol, each.time): each for each in members}.values())
        observable = distinct[0].observable
        with located(observable.row.place):
            formula = Expression(written(observable.formula))
        symbols = {
            name: np.array([index(each, name) for each in distinct])
            for name in observable.formula_names
        }
        observables[target] = Observable(formula, symbols, len(distinct), *keys_of(distinct))
    return SimulationPlan(
        [conditions.protocol(*protocol, own) for protocol, own in times.items()],
        selections,
        [document.selection(name) for name in document.states],
        list(sources),
        observables,
    )
