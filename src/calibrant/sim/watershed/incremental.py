"""Incremental search: fit a basin piece by piece, from upstream down."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from calibrant.errors import StudyError
from calibrant.sim.watershed.checks import positive_integer
from calibrant.sim.watershed.drainage import Indices, follow_to_end
from calibrant.sim.watershed.model import Watershed
from calibrant.sim.watershed.terrain import Cell


def upstream_first(
    model: Watershed,
    gauges: Mapping[str, Cell],
    parameters: Mapping[str, Cell | int],
    *,
    block: int = 1,
    **options: Any,
) -> list[dict[str, Any]]:
    """Stages for `calibrate(method=...)`, each of which fits what one gauge is the first to see.

    Nothing flows uphill, so what is fitted above stays right while the rest is fitted.

    Args:
        model: The watershed, with any roughness: only its drainage and zones are used.
        gauges: By the name of its target, the (row, column) of each.
        parameters: By name, the (row, column) or the zone that each acts on.
        block: Gauges within one square of so many cells a side share a stage.
        **options: For every stage's method, such as `name`, `threshold` and `max_runs`.

    Returns:
        The stages, from upstream down.
    """
    if model.water_surface:
        raise StudyError(
            "with water_surface, water can back up, so fit all the parameters at once."
        )
    side, cells = positive_integer("block", block), model._cells_at(gauges)
    groups: dict[Cell, list[str]] = {}
    for index in np.argsort(cells, kind="stable").tolist():
        name = [*gauges][index]
        square = int(gauges[name][0]) // side, int(gauges[name][1]) // side
        groups[square] = [*groups.pop(square, []), name]  # ordered by its last gauge
    stages = [{**options, "parameters": [], "targets": names} for names in groups.values()]
    stage_of = {name: number for number, names in enumerate(groups.values()) for name in names}
    seen_by = _first_gauge(
        model, cells, np.array([stage_of[name] for name in gauges], dtype=np.intp)
    )
    for name, place in parameters.items():
        stage_numbers = seen_by[_cells_of(model, name, place)]
        if not (stage_numbers >= 0).any():
            raise StudyError(f"no gauge lies below {name}. Add one, or make {name} a constant.")
        stages[np.bincount(stage_numbers[stage_numbers >= 0]).argmax()]["parameters"].append(name)
    return [stage for stage in stages if stage["parameters"]]


def _first_gauge(model: Watershed, cells: Indices, stage_numbers: Indices) -> Indices:
    """For each cell, the stage of the first gauge on its main flow path, or -1."""
    network = model._network
    count = network.area.size
    strongest = np.lexsort((network.weight, network.source))[network.first[1:] - 1]
    end, stage_of = np.append(network.target[strongest], count), np.full(count + 1, -1)
    end[cells], stage_of[cells] = cells, stage_numbers
    first: Indices = stage_of[follow_to_end(end)]
    return first


def _cells_of(model: Watershed, name: str, place: Cell | int) -> Indices:
    cell_of = model._network.cell_of
    if np.ndim(place):
        return np.array([cell_of[model.terrain._checked(name, place)]])
    if model._zones is None or not (model._zones == place).any():
        raise StudyError(f"{name} acts on zone {place}, but the model has no such zone.")
    cells: Indices = cell_of[model._zones == place]
    return cells
