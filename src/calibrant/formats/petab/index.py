"""A problem's YAML file, which names its other files."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from calibrant.errors import StudyError, located, suggestion
from calibrant.models.files import existing

_TOP = ("format_version", "parameter_file", "problems")
_NEEDED = ("sbml_files", "condition_files", "observable_files", "measurement_files")
_FOR_PLOTS = "visualization_files"


class ProblemFiles(NamedTuple):
    """A table may be split over several files."""

    sbml: Path
    conditions: list[Path]
    observables: list[Path]
    measurements: list[Path]
    parameters: list[Path]


def read_index(text: str, home: Path) -> ProblemFiles:
    """Refuse any version but 1, and any key that could change the problem and is not read."""
    try:
        top = yaml.safe_load(text)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or error
        raise StudyError(f"not valid YAML: {cause}.", line=mark and mark.line + 1) from None
    if not isinstance(top, dict) or "format_version" not in top:
        raise StudyError(
            "a YAML file is read as a PEtab problem, and this has no format_version. "
            "A study file is TOML."
        )
    if not re.fullmatch(r"1(\.\d+){0,2}", str(top["format_version"])):
        raise StudyError(
            f"PEtab format version {top['format_version']} is not supported, only version 1."
        )
    _check_keys(top, _TOP)
    problems = top["problems"]
    if not (isinstance(problems, list) and all(isinstance(each, dict) for each in problems)):
        raise StudyError("problems must be a list, whose item begins with a dash.")
    if len(problems) > 1:
        raise StudyError("several problems in one file are not supported. Give each its own.")
    _check_keys(problems[0], _NEEDED, _FOR_PLOTS)
    sbml, *tables = (_files(problems[0], key, home) for key in _NEEDED)
    if len(sbml) > 1:
        raise StudyError("several sbml_files are not supported. Name one model.")
    conditions, observables, measurements = tables
    parameters = _files(top, "parameter_file", home)
    return ProblemFiles(sbml[0], conditions, observables, measurements, parameters)


def _check_keys(given: Mapping[Any, Any], needed: tuple[str, ...], *allowed: str) -> None:
    for key, value in given.items():
        if value and key not in (*needed, *allowed):
            names = f" ({', '.join(map(str, value))})" if isinstance(value, dict) else ""
            raise StudyError(
                f'"{key}"{names} is not supported: only the core of PEtab version 1 is.'
                f"{suggestion(str(key), needed)}"
            )
    for key in needed:
        if not given.get(key):
            raise StudyError(f"{key} is missing. A PEtab problem needs it.")


def _files(given: Mapping[str, Any], key: str, home: Path) -> list[Path]:
    names = list(map(str, given[key] if isinstance(given[key], list) else [given[key]]))
    with located((key,)):
        for name in names:
            if "://" in name:
                raise StudyError(f"a URL is not supported. Download {name}, and name the file.")
        paths = [existing(home, name) for name in names]
        if len({path.resolve() for path in paths}) < len(paths):
            raise StudyError("a file is named twice. Remove one.")
    return paths
