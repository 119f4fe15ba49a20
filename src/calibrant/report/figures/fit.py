"""The best run against the observations."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calibrant.report.figures.pairs import PlottedPairs, coordinates
from calibrant.report.figures.style import (
    AMBER,
    BLUE,
    GROUP_COLOURS,
    INK,
    MUTED,
    SAND,
    Figure,
    axis,
    dot_size,
    figure,
    line,
    numbers,
    points,
)
from calibrant.series import Array

_MARKERS = {
    0: ("circle", ""),
    -1: ("triangle-down", ", upper limit"),
    1: ("triangle-up", ", lower limit"),
}


def observed_and_simulated(pairs: PlottedPairs) -> Figure:
    """Observed and simulated values against the key, with validation shaded."""
    traces = _by_range(pairs, coordinates(pairs.x), pairs.observed, "observed", INK)
    for number, name in enumerate(pairs.group_names):
        words = f"{name}: simulated" if name else "simulated"
        traces.append(_simulated(pairs, pairs.group == number, words, GROUP_COLOURS[number]))
    return figure(
        traces,
        330,
        showlegend=True,
        xaxis=pairs.x_axis,
        yaxis=axis(pairs.quantity),
        shapes=_shading(pairs, named=True),
    )


def predictive_band(
    pairs: PlottedPairs, bands: Mapping[str, Array], median: Array, centre: str = "median"
) -> Figure:
    """The observations within named bands, widest first: rows of lower end, median, upper end."""
    traces = []
    for number, name in enumerate(pairs.group_names):
        rows, colour = pairs.group == number, GROUP_COLOURS[number]
        middle = dataclasses.replace(pairs, simulated=median)
        words = f"{name}: {centre}" if name else centre
        for (what, band), opacity in zip(bands.items(), (0.13, 0.3)[-len(bands) :], strict=True):
            trace = _band(pairs, rows, band, colour, opacity)
            traces.append(trace | {"name": what, "showlegend": number == 0})
        traces.append(_simulated(middle, rows, words, colour))
    return figure(
        [*traces, *_by_range(pairs, coordinates(pairs.x), pairs.observed, "observed", INK)],
        330,
        showlegend=True,
        xaxis=pairs.x_axis,
        yaxis=axis(pairs.quantity),
        shapes=_shading(pairs, named=True),
    )


def residuals(pairs: PlottedPairs) -> Figure:
    """Simulated minus observed, over the key."""
    return figure(
        _by_range(pairs, coordinates(pairs.x), pairs.residual, "residual", BLUE),
        250,
        xaxis=pairs.x_axis,
        yaxis=axis("simulated \N{MINUS SIGN} observed", zeroline=True, zerolinecolor=MUTED),
        shapes=_shading(pairs, named=False),
    )


def one_to_one(pairs: PlottedPairs) -> Figure:
    """Simulated against observed, with the 1:1 line."""
    both = np.concatenate([pairs.observed, pairs.simulated])
    ends = numbers([both.min(), both.max()])
    return figure(
        [
            line(ends, ends, "1:1", color=MUTED, width=1, dash="dot"),
            *_by_range(pairs, numbers(pairs.observed), pairs.simulated, "pair", BLUE),
        ],
        250,
        xaxis=axis("observed", nticks=6),
        yaxis=axis("simulated", nticks=6),
    )


def _simulated(
    pairs: PlottedPairs, rows: NDArray[np.bool_], name: str, colour: str
) -> dict[str, Any]:
    x, y = coordinates(pairs.x[rows]), numbers(pairs.simulated[rows])
    if pairs.segment is None or len(x) < 3:
        size = dot_size(pairs.x.size) + 3
        return points(x, y, name, color=colour, size=size, symbol="diamond-open")
    for gap in np.flatnonzero(np.diff(pairs.segment[rows]))[::-1] + 1:
        x.insert(gap, x[gap])
        y.insert(gap, None)
    return line(x, y, name, color=colour)


def _band(
    pairs: PlottedPairs, rows: NDArray[np.bool_], band: Array, colour: str, opacity: float
) -> dict[str, Any]:
    """A polygon for each segment that a line may join, or else a vertical bar for each pair."""
    along, lower, upper = coordinates(pairs.x[rows]), numbers(band[0, rows]), numbers(band[2, rows])
    count, is_joined = len(along), pairs.segment is not None and len(along) >= 3
    edges = list(range(count + 1))
    if pairs.segment is not None and is_joined:
        edges = [0, *(np.flatnonzero(np.diff(pairs.segment[rows])) + 1).tolist(), count]
    x: list[Any] = []
    y: list[Any] = []
    for start, end in itertools.pairwise(edges):
        x += [*along[start:end], *along[start:end][::-1], None]
        y += [*lower[start:end], *upper[start:end][::-1], None]
    trace = line(x, y, "", color=colour, width=0 if is_joined else 2 * dot_size(count))
    filled = {"fill": "toself", "fillcolor": colour} if is_joined else {}
    return trace | filled | {"opacity": opacity, "hoverinfo": "skip"}


def _by_range(
    pairs: PlottedPairs, x: list[Any], y: Array, what: str, ink: str
) -> list[dict[str, Any]]:
    """Markers for calibration and validation, told apart by colour unless series need that.

    An upper limit is a triangle that points down, and a lower one points up.
    """
    traces = []
    for (number, name), is_validation, (side, (symbol, limit)) in itertools.product(
        enumerate(pairs.group_names), (False, True), _MARKERS.items()
    ):
        words = what + limit + ", validation" * is_validation
        rows = np.flatnonzero(
            (pairs.group == number) & (pairs.is_validation == is_validation) & (pairs.sides == side)
        )
        if side and not rows.size:
            continue
        trace = points(
            [x[row] for row in rows],
            numbers(y[rows]),
            f"{name}: {words}" if name else words,
            color=GROUP_COLOURS[number] if name else AMBER if is_validation else ink,
            symbol=f"{symbol}-open" if name and is_validation else symbol,
            size=dot_size(pairs.x.size) + 3 * abs(side),
            opacity=0.75,
        )
        traces.append(trace | {"showlegend": not (name and is_validation and pairs.spans)})
    return traces


def _shading(pairs: PlottedPairs, named: bool) -> list[dict[str, Any]]:
    words = {"text": "validation", "textposition": "top right", "font": {"color": AMBER}}
    return [
        {
            "type": "rect",
            "x0": start,
            "x1": end,
            "yref": "paper",
            "y0": 0,
            "y1": 1,
            "fillcolor": SAND,
            "line": {"width": 0},
            "layer": "between",
            **({"label": words} if named and number == 0 else {}),
        }
        for number, (start, end) in enumerate(pairs.spans)
    ]
