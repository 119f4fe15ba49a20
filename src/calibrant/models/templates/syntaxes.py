"""Detect which syntax a template is in."""

from collections.abc import Callable, Mapping
from pathlib import Path

from calibrant.errors import located
from calibrant.models.templates import pest
from calibrant.models.templates.mpcotool import parse_tags
from calibrant.models.templates.template import Parts, TemplateFile
from calibrant.problem.parameter import Parameter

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
        return TemplateFile(path, parse)
