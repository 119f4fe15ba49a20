"""The Pareto front, and the history of its hypervolume."""

from typing import Any

import numpy as np

from calibrant.diagnostics.front import FrontTable, Objective
from calibrant.report.excerpts import evenly
from calibrant.report.figures.style import (
    AMBER,
    BLUE,
    INK,
    MUTED,
    PALE,
    Figure,
    axis,
    dot_size,
    figure,
    label,
    line,
    numbers,
    points,
)
from calibrant.series import Array

_POINT, _COMPROMISE = "Pareto front", "compromise"
_DIAMOND = {"color": AMBER, "size": 12, "symbol": "diamond", "line": {"color": INK, "width": 1}}


def scatter(front: FrontTable, x: Objective, y: Objective, most: int, *, alone: bool) -> Figure:
    """The front in two of its objectives, with confidence intervals as error bars."""

    def trace(rows: list[int], name: str, bars: str, **marker: Any) -> dict[str, Any]:
        dots = points(numbers(x.scores[rows]), numbers(y.scores[rows]), name, **marker)
        return dots | _error_bars("error_x", x, rows, bars) | _error_bars("error_y", y, rows, bars)

    rows = evenly(front.size, most).tolist()
    marked = [] if front.compromise is None else [front.compromise]
    traces = [
        trace(rows, _POINT, PALE, color=BLUE, size=dot_size(len(rows))),
        trace(marked, _COMPROMISE, AMBER, **_DIAMOND),
    ]
    x_axis, y_axis = (_score_axis(each, alone=alone) for each in (x, y))
    return figure(traces, 420 if alone else 290, showlegend=alone, xaxis=x_axis, yaxis=y_axis)


def parallel_coordinates(front: FrontTable, objectives: list[Objective], most: int) -> Figure:
    """A vertical axis an objective, and a line a point. Plotly's own is WebGL, and won't print."""
    places = list(range(len(objectives)))
    ends = [_axis_ends(each) for each in objectives]
    heights = np.column_stack(
        [
            (each.scores - bottom) / (top - bottom) if top != bottom else 0 * each.scores + 0.5
            for each, (bottom, top) in zip(objectives, ends, strict=True)
        ]
    )
    shown = heights[evenly(front.size, most)]
    parted = np.column_stack([shown, np.full(len(shown), np.nan)]).ravel()
    lines = line([*places, None] * len(shown), numbers(parted, 4), _POINT, color=BLUE, width=1)
    traces = [lines | {"opacity": 0.4}]
    if front.compromise is not None:
        path = line(
            places, numbers(heights[front.compromise], 4), _COMPROMISE, color=AMBER, width=3
        )
        traces.append(path | {"mode": "lines+markers", "marker": _DIAMOND})
    stroke = {"color": MUTED, "width": 1}
    names = [f"{label(each.name, 16)}<br>{label(each.metric, 16)}" for each in objectives]
    return figure(
        traces,
        380,
        showlegend=True,
        hovermode=False,
        margin={"l": 12, "r": 12, "t": 32, "b": 44},
        xaxis=axis(
            tickvals=places,
            ticktext=names,
            range=[-0.4, len(places) - 0.6],
            showgrid=False,
            showline=False,
        ),
        yaxis={"visible": False, "range": [-0.1, 1.1]},
        shapes=[
            {"type": "line", "x0": x, "x1": x, "y0": 0, "y1": 1, "line": stroke} for x in places
        ],
        annotations=[
            {"x": x, "y": y, "text": f"{end:.4g}", "showarrow": False}
            for x in places
            for y, end in zip((-0.06, 1.06), ends[x], strict=True)
        ],
    )


def hypervolume_over_runs(runs: Array, volumes: Array, most: int) -> Figure:
    """The front's advance, which levels off when more runs would add little."""
    rows = evenly(runs.size, most)
    trace = line(numbers(runs[rows], 9), numbers(volumes[rows]), "hypervolume", color=BLUE)
    return figure(
        [trace | {"mode": "lines+markers", "marker": {"size": 4}}],
        240,
        xaxis=axis("run", exponentformat="none", separatethousands=True, rangemode="tozero"),
        yaxis=axis("hypervolume", rangemode="tozero"),
    )


def _score_axis(objective: Objective, *, alone: bool) -> dict[str, Any]:
    settings = axis(nticks=0 if alone else 5)
    metric = f"{label(objective.metric, 24)}, {objective.better} is better"
    settings["title"]["text"] = f"{label(objective.name, 24)}{': ' if alone else '<br>'}{metric}"
    return settings


def _error_bars(key: str, objective: Objective, rows: list[int], colour: str) -> dict[str, Any]:
    scores = objective.scores[rows]
    below, above = scores - objective.lower[rows], objective.upper[rows] - scores
    if not np.isfinite(below + above).any():
        return {}
    lengths = {"array": numbers(above, 4), "arrayminus": numbers(below, 4), "symmetric": False}
    return {key: {**lengths, "color": colour, "thickness": 1, "width": 0}}


def _axis_ends(objective: Objective) -> tuple[float, float]:
    """The better end is at the bottom, so that lines cross where two targets conflict."""
    low, high = float(np.nanmin(objective.scores)), float(np.nanmax(objective.scores))
    flipped = objective.better == "higher" or (objective.better == "nearer 0" and -low > high)
    return (high, low) if flipped else (low, high)
