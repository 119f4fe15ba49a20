"""The measurement table, as targets and as the simulations that they need."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from calibrant.errors import suggestion
from calibrant.formats.petab.conditions import ConditionTable
from calibrant.formats.petab.observables import NoiseScale, ObservableRow
from calibrant.formats.petab.rows import TableRow
from calibrant.models.sbml.plan import Source
from calibrant.problem.metrics import DEVIANCE
from calibrant.problem.pairing import Observed
from calibrant.problem.target import Target
from calibrant.series import Key, Series

_BEFORE, _CONDITION = "preequilibrationConditionId", "simulationConditionId"


class Measurement(NamedTuple):
    """One row. `sources` has each symbol of its formula that is not read from the simulation."""

    observable: ObservableRow
    protocol: tuple[str, str]  # the conditions: of pre-equilibration or "", and of the simulation
    time: float
    value: float
    sources: Mapping[str, Source]
    noise: NoiseScale


def read_measurement(
    row: TableRow,
    observables: Mapping[str, ObservableRow],
    conditions: ConditionTable,
    fixed: Mapping[str, float],
) -> Measurement:
    """Resolve a row's symbols. `fixed` has the parameters that are not estimated."""
    observable = observables[row.reference("observableId", observables, "observable")]
    condition = row.reference(_CONDITION, conditions.rows, "condition")
    before = row[_BEFORE] and row.reference(_BEFORE, conditions.rows, "condition")
    time, value = row.number("time", finite=False), row.number("measurement")
    if time < 0:
        raise row.error(f"the time {time:g} is not supported: simulations start at 0.")
    if value <= 0 and observable.transformation != "lin":
        raise row.error(f"the measurement {value:g} has no {observable.transformation}. Remove it.")
    sources = observable.overrides(row)
    for source in sources.values():
        if isinstance(source, str) and source not in conditions.parameters:
            near = suggestion(source, conditions.parameters)
            raise row.error(f'"{source}" is not in the parameter table.{near}')
    symbols = conditions.document.symbols
    for name in (name for name in observable.names if name not in sources):
        if (constant := conditions.constant(name, condition)) is not None:
            sources[name] = constant
        elif name == "time" and name not in symbols:
            sources[name] = time
        elif name not in symbols:
            near = suggestion(name, [*symbols, *conditions.parameters])
            raise observable.row.error(
                f'"{name}" is in neither the model nor the parameter table, and condition '
                f"{condition} gives it no value.{near}"
            )
    known = {k: fixed.get(v, v) if isinstance(v, str) else v for k, v in sources.items()}
    own = {name: sources[name] for name in observable.formula_names if name in sources}
    return Measurement(
        observable, (before, condition), time, value, own, observable.scale(row, known)
    )


def grouped(measurements: Sequence[Measurement]) -> dict[str, list[Measurement]]:
    """The measurements of each target, by its name, in order of condition and time.

    A target has one likelihood, and one simulated value for a condition and time. An observable
    that needs more becomes several, numbered; and its steady states are a target of their own.
    """
    groups: dict[tuple[str, Any, int], list[Measurement]] = {}
    variants: dict[object, list[Mapping[str, Source]]] = {}
    for each in measurements:
        name = each.observable.name + ":steady-state" * math.isinf(each.time)
        seen = variants.setdefault((name, each.noise.tree, each.protocol, each.time), [])
        if each.sources not in seen:
            seen.append(each.sources)
        groups.setdefault((name, each.noise.tree, seen.index(each.sources)), []).append(each)
    totals, counts, named = Counter(key[0] for key in groups), Counter[str](), {}
    order = {
        protocol: i for i, protocol in enumerate(dict.fromkeys(m.protocol for m in measurements))
    }
    for (name, _, _), members in groups.items():
        counts[name] += 1
        members.sort(key=lambda each: (order[each.protocol], each.time))
        named[f"{name}:{counts[name]}" if totals[name] > 1 else name] = members
    return named


def keys_of(members: Sequence[Measurement]) -> tuple[tuple[Key, ...], tuple[str, ...]]:
    """The key columns and their names: the condition, if it varies, and the time, if finite."""
    labels = [" after ".join(filter(None, reversed(each.protocol))) for each in members]
    columns: dict[str, Key] = {}
    if len(set(labels)) > 1 or math.isinf(members[0].time):
        columns["condition"] = np.array(labels, dtype=str)
    if math.isfinite(members[0].time):
        columns["time"] = np.array([each.time for each in members])
    return tuple(columns.values()), tuple(columns)


def target_of(members: Sequence[Measurement]) -> Target:
    """The target whose loss is the deviance of these measurements."""
    observable, tree = members[0].observable, members[0].noise.tree
    sigma = np.array([each.noise.factor for each in members])
    has_sigma = not tree.free_symbols or bool((sigma != 1).any())
    series = Series(np.array([each.value for each in members]), *keys_of(members))
    observed = Observed(series, sigma, any_order=False, has_sigma=has_sigma)
    return Target({"": observed}, DEVIANCE, likelihood=observable.likelihood(tree))
