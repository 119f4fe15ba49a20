"""Maps of an array's cells: a line along one axis, a raster over two, or dots at coordinates."""

import math
from typing import Any

import numpy as np

from calibrant.problem.grid import CellGrid
from calibrant.report.excerpts import evenly
from calibrant.report.figures.style import (
    BLUE,
    Figure,
    axis,
    figure,
    label,
    line,
    log_ticks,
    numbers,
    points,
)
from calibrant.series import Array

_MAX_CELLS, _MAX_DOTS, _MAX_LAYERS = 40_000, 8_000, 6
_MAX_ASPECT = 4  # a grid that is longer than this is stretched to fill its figure


def maps_of(
    grid: CellGrid, cells: Array, title: str, *, logarithmic: bool = False, is_spread: bool = False
) -> dict[str, Figure]:
    """A figure for each of some layers, by a suffix for its name. NaN is left blank.

    The layers share one colour scale. With `logarithmic`, the cells hold log10 of the values.
    """
    shape = tuple(n for n in grid.shape if n > 1) or (1,)
    if len(shape) == 1 and (grid.coordinates is None or grid.locations.shape[1] == 1):
        return {"": _profile(grid, cells, title, logarithmic)}
    scale = _colour_scale(cells, title, logarithmic) | {"colorscale": "Viridis"}
    if is_spread and "cmax" in scale:  # from 0, so that a trifling difference looks so
        scale |= {"colorscale": "Cividis", "cmin": 0}
    if len(shape) == 1:
        return {"": _dots(grid, cells, scale)}
    layers = cells.reshape(-1, *shape[-2:])
    return {
        f", layer {i}" if len(layers) > 1 else "": _raster(grid, layers[i], scale)
        for i in evenly(len(layers), _MAX_LAYERS).tolist()
    }


def _profile(grid: CellGrid, cells: Array, title: str, logarithmic: bool) -> Figure:
    is_placed = grid.coordinates is not None or grid.spacing is not None
    x = np.arange(grid.size, dtype=float)
    if is_placed:
        x = np.full(grid.size, np.nan)
        x[grid.active] = grid.locations[:, np.argmax(np.ptp(grid.locations, axis=0))]
    rows = np.argsort(x)[evenly(grid.size, _MAX_DOTS)]
    y = 10.0 ** cells[rows] if logarithmic else cells[rows]
    ticks = {"type": "log", **log_ticks(np.nanmin(y), np.nanmax(y))} if logarithmic else {}
    trace = line(numbers(x[rows]), numbers(y, 4), label(title), color=BLUE)
    if rows.size <= 40:
        trace["mode"] = "lines+markers"
    x_axis = axis("position" if is_placed else "cell")
    return figure([trace], 260, xaxis=x_axis, yaxis=axis(title, **ticks))


def _raster(grid: CellGrid, layer: Array, scale: dict[str, Any]) -> Figure:
    """Row 0 is at the top, as in a file."""
    every = math.ceil(math.sqrt(layer.size / _MAX_CELLS))
    rows, columns = (list(range(0, n, every)) for n in layer.shape)
    trace = {
        "type": "heatmap",
        "x": columns,
        "y": rows,
        "z": np.array(numbers(layer[::every, ::every].ravel(), 3)).reshape(len(rows), -1).tolist(),
        "coloraxis": "coloraxis",
        "hoverongaps": False,
        "hovertemplate": "[%{y}, %{x}]: %{z}<extra></extra>",
    }
    steps = [step for step, n in zip(grid.steps, grid.shape, strict=True) if n > 1]
    ratio = float(steps[-2] / steps[-1])
    aspect = ratio * layer.shape[0] / layer.shape[1]
    plain: dict[str, Any] = {"showgrid": False, "constrain": "domain"}
    to_scale: dict[str, Any] = {"scaleanchor": "x", "scaleratio": ratio}
    to_scale = to_scale if 1 / _MAX_ASPECT <= aspect <= _MAX_ASPECT else {}
    return figure(
        [trace],
        int(np.clip(90 + 300 * aspect, 220, 440)),
        xaxis=axis("column", **plain),
        yaxis=axis("row", autorange="reversed", **plain, **to_scale),
        coloraxis=scale,
    )


def _dots(grid: CellGrid, cells: Array, scale: dict[str, Any]) -> Figure:
    shown = evenly(grid.active.size, _MAX_DOTS)
    shown = shown[np.isfinite(cells[grid.active[shown]])]
    x, y = grid.locations[shown, :2].T
    size = float(np.clip(280 / math.sqrt(max(shown.size, 1)), 3, 14))
    colours = numbers(cells[grid.active[shown]], 3)
    trace = points(numbers(x), numbers(y), "", color=colours, coloraxis="coloraxis", size=size)
    trace["hovertemplate"] = "%{marker.color}<extra></extra>"
    return figure([trace], 380, xaxis=axis("x"), yaxis=axis("y", scaleanchor="x"), coloraxis=scale)


def _colour_scale(cells: Array, title: str, logarithmic: bool) -> dict[str, Any]:
    low, high = float(np.nanmin(cells)), float(np.nanmax(cells))
    name = label(f"log10 of {title}" if logarithmic else title, 40)
    bar = {"title": {"text": name, "side": "right"}, "thickness": 12, "outlinewidth": 0}
    return {"colorbar": bar} | ({"cmin": low, "cmax": high} if low < high else {})
