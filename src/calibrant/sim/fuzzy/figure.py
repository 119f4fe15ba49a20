"""The membership functions as a figure."""

import html
import itertools
from collections.abc import Sequence

import numpy as np
from plotly.graph_objects import Figure, Scatter
from plotly.subplots import make_subplots

from calibrant.series import Array
from calibrant.sim.fuzzy.inference import generalised_bell
from calibrant.sim.fuzzy.variable import Variable

_COLOURS = ("#1b6ca8", "#c9771a", "#2a9070", "#8a56a8", "#b5382f", "#8c7326", "#5f6f7e")


def memberships_figure(inputs: Sequence[Variable], shapes: Sequence[Array]) -> Figure:
    """A panel for each input, over its range and its centres. A label has one colour in all."""
    figure = make_subplots(rows=len(inputs), vertical_spacing=0.3 / len(inputs))
    colours: dict[str, str] = {}
    unused = itertools.cycle(_COLOURS)
    for row, (variable, shape) in enumerate(zip(inputs, shapes, strict=True), 1):
        ends = [variable.min, variable.max, *shape[0]]
        x = np.union1d(np.linspace(min(ends), max(ends), 401), shape[0])
        for label, membership in zip(
            variable.labels, generalised_bell(x, *shape[..., None]), strict=True
        ):
            first = label not in colours
            if first:
                colours[label] = next(unused)
            curve = Scatter(x=x, y=membership, name=_escape(label), line_color=colours[label])
            figure.add_trace(curve.update(legendgroup=label, showlegend=first), row=row, col=1)
        for outside in ((x[0], variable.min), (variable.max, x[-1])):
            figure.add_vrect(*outside, row=row, col=1, fillcolor="grey", opacity=0.1, line_width=0)
        figure.update_xaxes(title_text=_escape(variable.name), title_standoff=8, row=row)
    figure.update_yaxes(title_text="membership", range=[0, 1.05])
    return figure.update_layout(
        template="simple_white",
        height=60 + 240 * len(inputs),
        margin={"l": 60, "r": 20, "t": 40, "b": 50},
        legend={"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
    )


def _escape(text: str) -> str:
    """Text in which Plotly follows no tag, link or template."""
    return html.escape(text, quote=False).replace("%{", "%&#123;")
