"""Detect which syntax a template is in."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from calibrant.diagnostic import Diagnostic, warn
from calibrant.errors import OutputError, located
from calibrant.models.templates import pest
from calibrant.models.templates.mpcotool import parse_tags
from calibrant.models.templates.template import Parts, Placeholder, TemplateFile
from calibrant.problem.parameter import Parameter

_SMALL_STEP = 1e-3  # of the range, or on a log scale of the value; heuristic

# Each takes the text and the study's parameters, and gives None if the text is not in its syntax.
SYNTAXES: list[Callable[[str, Mapping[str, Parameter]], Parts | None]] = [
    pest.parse_template,
    parse_tags,
]


def load_template(path: Path, parameters: Mapping[str, Parameter]) -> TemplateFile:
    """A template in whichever syntax it has."""

    def parse(text: str) -> Parts | None:
        found = (syntax(text, parameters) for syntax in SYNTAXES)
        return next((parts for parts in found if parts is not None), None)

    with located(path.name):
        template = TemplateFile(path, parse)
    _warn_of_narrow_formats(template, parameters)
    return template


def _is_coarse(placeholder: Placeholder, parameter: Parameter) -> bool:
    """Whether an array's format would lose a small step from its smallest start."""
    if parameter.elements is None or parameter.discrete or parameter.decimals is not None:
        return False
    low, high = parameter.bounds
    start = float(np.abs(parameter.elements.start).min())
    step = _SMALL_STEP * (start if parameter.scale == "log" else high - low)
    try:
        texts = {placeholder.write(parameter.for_model(start + i * step)) for i in range(3)}
    except (OutputError, ValueError):
        return False
    return len(texts) < 3


def _warn_of_narrow_formats(template: TemplateFile, parameters: Mapping[str, Parameter]) -> None:
    """Say before any run that a format cannot hold an end of its parameter's range."""
    formats = {
        (each.name, each.spec): each
        for each in reversed(template.placeholders)
        if type(each) is Placeholder and each.spec
    }
    for each in reversed(formats.values()):
        names = each.uses(parameters)
        parameter = parameters.get(name := names.pop()) if len(names) == 1 else None
        if parameter is None or not parameter.free or parameter.choices:
            continue
        if parameter.elements and each.name == name and _is_coarse(each, parameter):
            message = (
                f"{template.path.name}, line {each.line}: {each} rounds the cells, and runs record "
                "them unrounded. Finite differences may then see no change."
            )
            advice = "Give the format more digits, such as .8e, or the parameter decimals."
            warn(Diagnostic("parameters", "doubtful", message, advice=advice, names=(name,)))
        for end in parameter.bounds:
            value = round(end) if parameter.discrete else end
            given = parameter.for_model(
                np.broadcast_to(value, parameter.shape) if parameter.shape else value
            )
            try:
                each.fill({name: given})
            except OutputError as error:
                where = f"{template.path.name}, line {each.line}"
                warn(Diagnostic.note(f"{where}: runs near {name} = {end:g} will fail. {error}"))
                return
            except (ValueError, TypeError, OverflowError):  # `Template.check` refuses it
                break
