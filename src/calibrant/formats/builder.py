"""Make a study from the tables of a study file, wherever they came from."""

import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from calibrant.diagnostic import collecting
from calibrant.errors import KeyPath, StudyError, listing, located, suggestion
from calibrant.formats.parameter_table import read_parameter_table
from calibrant.formats.parameters import as_parameters
from calibrant.formats.schema import ExperimentKeys, StudyFile, TargetKeys
from calibrant.formats.stages import as_stages
from calibrant.formats.targets import as_reader, as_target
from calibrant.models.command.model import CommandModel
from calibrant.models.files import existing, portable
from calibrant.models.function.model import FunctionModel
from calibrant.models.model import Model, Task
from calibrant.models.settings import ModelSettings
from calibrant.problem.by_experiment import as_model_takes
from calibrant.problem.parameter import Parameter
from calibrant.problem.problem import Problem
from calibrant.problem.space import Space, Values
from calibrant.problem.target import Experiment
from calibrant.study.study import Study
from calibrant.validation import validated


def build_study(
    tables: Mapping[str, Any],
    home: Path,
    *,
    function: Callable[..., Any] | None = None,
    left_out: Collection[Path] = (),
) -> Study:
    """Check the tables and read what they name, relative to `home`.

    `function` stands in for the one that `[model]` names. `left_out` are the study's own files.
    """
    with collecting() as diagnostics:
        study = _study(tables, home, function, left_out)
    return study.with_diagnostics(diagnostics)


def _study(
    tables: Mapping[str, Any],
    home: Path,
    function: Callable[..., Any] | None,
    left_out: Collection[Path],
) -> Study:
    top = validated(StudyFile, tables)
    settings = validated(ModelSettings, top.model, ("model",))
    stages = as_stages(top.method, home)
    experiments = _experiments(top)
    parameters = _parameters(top, home, [stage.constants for stage in stages])
    taken = as_model_takes(parameters, experiments)
    space = Space(taken, top.constraints)
    keys = {
        name: validated(TargetKeys, each, ("targets", name)) for name, each in top.targets.items()
    }
    observed = {
        name: {label: each.observed.get(name, own.observed) for label, each in experiments.items()}
        for name, own in keys.items()
    }
    readers = {
        name: as_reader(own, ("targets", name))
        for name, own in keys.items()
        if not (settings.function or settings.fmu)
        and (own.simulated is not None or not settings.outputs)
    }
    targets = {
        name: as_target(own, observed[name], readers.get(name), parameters, home, ("targets", name))
        for name, own in keys.items()
    }
    model: Model | None = None  # an FMU's is made from the problem
    if settings.function:
        model = FunctionModel(settings, space, function, None if function else home, left_out)
    elif not settings.fmu:
        if not targets:
            raise StudyError(
                "there are none. Add [targets.NAME] for an output to fit.", at=("targets",)
            )
        by_experiment = {
            label: {
                name: reader.for_experiment(label)
                for name, reader in readers.items()
                if label in targets[name].observed or not targets[name].observed
            }
            for label in experiments
        }
        templates = {label: each.templates for label, each in experiments.items()}
        model = CommandModel(settings, home, taken, by_experiment, templates, left_out)
        _protect_observations(
            settings,
            home,
            observed,
            [reader.file for reader in (*readers.values(), *settings.outputs)],
        )
    problem = Problem(
        parameters,
        top.constraints,
        targets,
        {
            label: Experiment(weight=e.weight, constants=e.constants)
            for label, e in experiments.items()
        },
        top.penalties,
        top.loss.combine,
        model.stochastic if model else bool(settings.stochastic),
        uncertainty=top.uncertainty,
    )
    top.uncertainty.check(problem.terms)
    if model is None:
        from calibrant.formats.fmu.assembly import fmu_model

        model = fmu_model(settings, problem, home, left_out)
    if isinstance(model, CommandModel):
        for values in _examples(problem):
            model.check(Task(1, 1, problem.inputs(values)))
    version = None if settings.version is None else str(settings.version)
    return Study(problem, model, stages, version, top.executor)


def _experiments(top: StudyFile) -> dict[str, ExperimentKeys]:
    for label, experiment in top.experiments.items():
        if not re.fullmatch(r"[\w+-][\w .,+=()-]*", label):
            raise StudyError(
                f'"{label}" cannot be the name of a folder. Use letters, digits and -.',
                at=("experiments",),
            )
        for name in experiment.observed.keys() - top.targets.keys():
            raise StudyError(
                f'"{name}" is not a target. There are: '
                f"{listing(top.targets)}.{suggestion(name, top.targets)}",
                at=("experiments", label, "observed"),
            )
    return top.experiments or {"": ExperimentKeys()}


def _parameters(top: StudyFile, home: Path, by_stage: list[Values]) -> dict[str, Parameter]:
    """The parameters, with the constants that only experiments or stages give."""
    given = top.parameters
    if isinstance(given, str):
        with located(("parameters",)):
            given = read_parameter_table(existing(home, given))
    parameters = as_parameters(given, home)
    declared = set(parameters)
    groups: dict[KeyPath, Values] = {
        ("experiments", label): each.constants for label, each in top.experiments.items()
    }
    for place, constants in groups.items():
        for name in constants.keys() & declared:
            if parameters[name].value is None:
                raise StudyError(
                    f'"{name}" is not a constant. Remove one of the two.', at=(*place, "constants")
                )
    stages: dict[KeyPath, Values] = {("method", i): each for i, each in enumerate(by_stage)}
    for family in (groups, stages):
        # The last value stands as the study's own, as the last stage's problem is the study's.
        own = {k: v for each in family.values() for k, v in each.items() if k not in declared}
        for place, constants in family.items():
            for name in sorted(own.keys() - constants.keys()):
                raise StudyError(
                    f'"{name}" has no value here. Give it one, or a default '
                    f"under [parameters].{suggestion(name, [*constants, *declared])}",
                    at=(*place, "constants"),
                )
        parameters |= as_parameters({name: {"value": value} for name, value in own.items()})
    return parameters


def _examples(problem: Problem) -> list[Values]:
    """The start, and the start with each choice in turn, as choices may differ in type."""
    start = problem.free_values(problem.start)
    others = [{n: c} for n in problem.slices for c in problem.parameters[n].choices or ()]
    return [problem.with_derived(start | other) for other in [{}, *others]]


def _protect_observations(
    settings: ModelSettings,
    home: Path,
    observed: Mapping[str, Mapping[str, Any]],
    outputs: list[str],
) -> None:
    """A run in place deletes its old outputs, which must then not be the measurements."""
    made = {(home / portable(name)).resolve() for name in [*outputs, *settings.templates]}
    for name, by_experiment in observed.items() if settings.in_place else ():
        for each in by_experiment.values():
            file = each.get("file") if isinstance(each, Mapping) else each
            if isinstance(file, str) and (home / portable(file)).resolve() in made:
                raise StudyError(
                    f"a run in place would overwrite {file}. Rename it.", at=("targets", name)
                )
