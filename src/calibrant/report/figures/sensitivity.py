"""Sensitivity indices, and the correlations between estimates."""

from typing import Any

from calibrant.diagnostics.sensitivity import Ranking
from calibrant.diagnostics.uncertainty import Uncertainty
from calibrant.report.figures.style import (
    AMBER,
    BLUE,
    INK,
    MUTED,
    PALE,
    Figure,
    axis,
    figure,
    label,
    line,
    numbers,
    points,
)

_MAX_BARS, _MAX_NAMED, _MAX_CELLS, _MAX_WRITTEN = 30, 8, 40, 12


def ranking_bars(ranking: Ranking) -> Figure:
    """The strongest parameters' indices, with their confidence intervals."""
    records = ranking.records[:_MAX_BARS]
    series = [("first_order", "first order", PALE), ("total_order", "total order", BLUE)]
    if ranking.is_morris:
        series = [("mu_star", "mu*", BLUE)]
    traces = [
        {
            "type": "bar",
            "orientation": "h",
            "name": name,
            "x": numbers([record[key] for record in records]),
            "y": list(range(len(records))),
            "marker": {"color": colour},
            "hoverinfo": "x+name",
            "error_x": {
                "array": numbers([record[f"{key}_margin"] for record in records]),
                "color": INK,
                "thickness": 1,
                "width": 3,
            },
        }
        for key, name, colour in series
    ]
    title = "mean absolute elementary effect, mu*" if ranking.is_morris else "Sobol' index"
    return figure(
        traces,
        max(260, 90 + (10 + 12 * len(series)) * len(records)),
        showlegend=len(series) > 1,
        bargap=0.35,
        xaxis=axis(title, zeroline=True, zerolinecolor=MUTED),
        yaxis=_names_axis([record["parameter"] for record in records], autorange="reversed"),
    )


def morris_plot(ranking: Ranking) -> Figure:
    """The Morris plot: sigma of each parameter's elementary effects against their mu*."""
    size, spread = (numbers([r[key] for r in ranking.records]) for key in ("mu_star", "sigma"))
    names = [label(record["parameter"], 20) for record in ranking.records]
    end = max(value or 0 for value in (*size, *spread))
    # The weak ones crowd at the origin, where their names would only cover each other.
    named = sum((value or 0) > 0.1 * end for value in size[:_MAX_NAMED])
    dots = points(size, spread, "", color=BLUE, size=8) | {
        "mode": "markers+text",
        "text": names[:named] + [""] * (len(names) - named),
        "hovertext": names,
        "textposition": "top center",
        "cliponaxis": False,
    }
    reach = [-0.04 * end, 1.15 * end]
    return figure(
        [line([0, end], [0, end], "sigma = mu*", color=MUTED, width=1, dash="dot"), dots],
        260,
        xaxis=axis("mu*", range=reach, nticks=6),
        yaxis=axis("sigma", range=reach, nticks=6),
    )


def correlation_matrix(uncertainty: Uncertainty) -> Figure | None:
    """The lower triangle of the correlations, where a few parameters have any."""
    names = [name for name, row in uncertainty.correlations.items() if row[name] is not None]
    if not 2 <= len(names) <= _MAX_CELLS:
        return None
    cells = [
        [uncertainty.correlations[row][name] if j <= i else None for j, name in enumerate(names)]
        for i, row in enumerate(names[1:])
    ]
    places = list(range(len(names) - 1))
    trace = {
        "type": "heatmap",
        "x": places,
        "y": places,
        "z": [row[:-1] for row in cells],
        "zmin": -1,
        "zmax": 1,
        "colorscale": [[0, AMBER], [0.5, "#f4f6f8"], [1, BLUE]],
        "colorbar": {"thickness": 10, "outlinewidth": 0, "tickvals": [-1, 0, 1]},
        "xgap": 2,
        "ygap": 2,
        "hoverongaps": False,
        "hovertemplate": "%{z:.4f}<extra></extra>",
        "texttemplate": "%{z:.2f}" if len(names) <= _MAX_WRITTEN else "",
    }
    return figure(
        [trace],
        min(110 + 30 * len(places), 760),
        xaxis=_names_axis(names[:-1], showline=False),
        yaxis=_names_axis(names[1:], showline=False, autorange="reversed"),
    )


def _names_axis(names: list[str], **settings: Any) -> dict[str, Any]:
    """By position, because long names may be alike once they are shortened."""
    ticks = {"tickvals": list(range(len(names))), "ticktext": [label(name, 30) for name in names]}
    return axis("", showgrid=False, ticklabelstandoff=6, **ticks, **settings)
