"""A control file as plain data, checked in itself. The files that it names are not opened."""

from collections.abc import Sized
from dataclasses import dataclass
from pathlib import Path

from calibrant.errors import StudyError, suggestion
from calibrant.formats.pest.observations import (
    Observation,
    group_covariances,
    read_observations,
    read_priors,
)
from calibrant.formats.pest.parameters import PestParameter, read_parameters
from calibrant.formats.pest.rows import ExternalTables, Row, row_of
from calibrant.formats.pest.sections import ControlSections, Line, split_sections
from calibrant.formats.pest.settings import ControlData, read_settings

_PAIR = "pest_file model_file"
_TABULAR = (
    "parameter groups",
    "parameter data",
    "observation groups",
    "observation data",
    "model input",
    "model output",
    "prior information",
)
_READ = (
    "control data",
    "control data keyword",
    "model command line",
    "model input/output",
    "singular value decomposition",
    "regularisation",
    "regularization",
    *_TABULAR,
    *(f"{name} external" for name in _TABULAR),
)
_IGNORED = (
    "svd assist",
    "lsqr",
    "automatic user intervention",
    "sensitivity reuse",
    "derivatives command line",
    "predictive analysis",
    "pareto",
)


@dataclass(frozen=True)
class ControlFile:
    """`templates` and `instructions` pair a `pest_file` with a `model_file`.

    `tables` are the external ones, and `skipped` names the sections that were not read.
    `miscounts` describe the counts that are wrong, and `obstacles` are what was parsed but cannot
    be run.
    """

    settings: ControlData
    parameters: dict[str, PestParameter]
    observations: dict[str, Observation]
    priors: dict[str, Observation]
    commands: list[Line]
    templates: list[Row]
    instructions: list[Row]
    tables: list[Path]
    skipped: list[str]
    miscounts: list[str]
    obstacles: list[StudyError]


def read_control(text: str, home: Path) -> ControlFile:
    """Read the text of a control file that lies in `home`."""
    sections = split_sections(text)
    settings, tables = read_settings(sections), ExternalTables(sections, home)
    skipped = _skipped(sections)
    obstacles = list(group_covariances(sections, tables))
    parameters = read_parameters(sections, tables)
    _require(parameters, "parameter data")
    observations = read_observations(sections, tables)
    _require(observations, "observation data")
    priors, unusable = read_priors(sections, tables, parameters)
    for name in sorted(priors.keys() & observations.keys()):
        raise priors[name].row.error(f'"{name}" is also an observation. Rename one.')
    commands = sections.lines("model command line")
    _require(commands, "model command line")
    templates, instructions = _file_pairs(sections, tables, settings)
    found = {
        "npar": len(parameters),
        "nobs": len(observations),
        "nprior": len(priors) + len(unusable),
        "ntplfle": len(templates),
        "ninsfle": len(instructions),
    }
    miscounts = [
        f"{key.upper()} is {count} on {place}, but there are {found[key]}; all of those are used."
        for key, (count, place) in settings.counts.items()
        if found.get(key, count) != count
    ]
    return ControlFile(
        settings,
        parameters,
        observations,
        priors,
        commands,
        templates,
        instructions,
        tables.paths,
        skipped,
        miscounts,
        obstacles + unusable,
    )


def _skipped(sections: ControlSections) -> list[str]:
    """The sections that are not read. A misspelt one must not be among them."""
    others = [section for name, section in sections.by_name.items() if name not in _READ]
    for section in others:
        absent = [name for name in _READ if name not in sections.by_name]
        near = suggestion(section.name, [n for n in absent if n[:5] == section.name[:5]])
        if near and section.name not in _IGNORED:
            raise StudyError(f'there is no section "{section.name}".{near}', line=section.number)
    return [f"* {section.name}" for section in others if section.lines]


def _file_pairs(
    sections: ControlSections, tables: ExternalTables, settings: ControlData
) -> tuple[list[Row], list[Row]]:
    def pairs(section: str) -> list[Row]:
        return [row_of(line, _PAIR, 2) for line in sections.lines(section)]

    templates = [*pairs("model input"), *tables.rows("model input", _PAIR)]
    instructions = [*pairs("model output"), *tables.rows("model output", _PAIR)]
    both = pairs("model input/output")
    counts = [settings.counts.get(key, (0,))[0] for key in ("ntplfle", "ninsfle")]
    if sum(counts) == len(templates) + len(instructions) + len(both) and all(counts):
        count = max(0, counts[0] - len(templates))
    else:
        count = sum(not row.text("pest_file").lower().endswith(".ins") for row in both)
    templates, instructions = templates + both[:count], instructions + both[count:]
    _require(templates, "model input/output")
    _require(instructions, "model input/output")
    return templates, instructions


def _require(found: Sized, section: str) -> None:
    if not len(found):
        raise StudyError(f'the section "* {section}" is missing or incomplete. Fill it in.')
