"""Held-out runs: estimates against known values, and where those fall among the samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from calibrant.problem.parameter import Parameter
from calibrant.report.excerpts import evenly
from calibrant.report.figures.search import log_ticks
from calibrant.report.figures.style import (
    AMBER,
    BLUE,
    PALE,
    Figure,
    axis,
    figure,
    label,
    line,
    numbers,
    points,
)

_BINS, _MOST_TICKS = 10, 12


def estimates(
    name: str, parameter: Parameter, true: Sequence[float], estimated: Sequence[float]
) -> Figure:
    """Each held-out run's estimate against its value, with the line on which they agree."""
    low, high = min(*true, *estimated), max(*true, *estimated)
    scale: dict[str, Any] = {"nticks": 5}
    if parameter.choices:
        ticks = evenly(len(parameter.choices), _MOST_TICKS).tolist()
        scale = {"tickvals": ticks, "ticktext": [label(parameter.choices[i], 16) for i in ticks]}
    elif parameter.scale == "log" and low > 0:
        scale |= {"type": "log", **log_ticks(low, high)}
    ends = numbers([low, high], 4)
    traces = [
        line(ends, ends, "equal", color=AMBER, width=1.5),
        points(numbers(true, 4), numbers(estimated, 4), "a run", color=BLUE, size=5, opacity=0.5),
    ]
    return figure(traces, 220, xaxis=axis(name, **scale), yaxis=axis("estimate", **scale))


def rank_bars(name: str, ranks: Sequence[float]) -> Figure:
    """The histogram of the ranks, with the level that it should keep."""
    counts, edges = np.histogram(ranks, _BINS, (0, 1))
    bars = {
        "type": "bar",
        "x": numbers(edges[:-1] + 0.5 / _BINS, 3),
        "y": counts.tolist(),
        "name": "runs",
        "marker": {"color": PALE, "line": {"color": BLUE, "width": 1}},
    }
    even = line([0, 1], [len(ranks) / _BINS] * 2, "even", color=AMBER, width=1.5)
    x_axis = axis(f"rank of {name}", range=[0, 1], tickvals=[0, 0.5, 1])
    return figure([bars, even], 170, bargap=0, xaxis=x_axis, yaxis=axis("runs", nticks=4))
