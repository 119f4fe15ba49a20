"""The report: one HTML page that needs nothing else."""

import functools
import json
from collections.abc import Sequence
from importlib import resources
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

from calibrant.report.account import Account
from calibrant.report.contents import sections_of
from calibrant.report.excerpts import shortened
from calibrant.report.text import about_best, counted, show

if TYPE_CHECKING:
    import pandas as pd


def render_page(account: Account, runs: "pd.DataFrame", warnings: Sequence[str]) -> str:
    """The page for a study. `runs` may be thinned, if it keeps each best-so-far run."""
    template = _environment().get_template("page.html")
    return template.render(
        account=account,
        warnings=warnings,
        about_best=about_best(account),
        sections=sections_of(account, runs),
        plotly=_plotly(),
    )


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("calibrant.report", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_function"] = _compact
    environment.filters.update(
        counted=counted,
        short=lambda text, most=80: shortened(str(text), most),
        show=lambda value: shortened(show(value), 80),
        thousands="{:,}".format,
    )
    return environment


def _compact(value: Any, **_: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def _plotly() -> Markup:
    bundle = resources.files("plotly") / "package_data" / "plotly.min.js"
    return Markup(bundle.read_text(encoding="utf-8"))
