"""The arguments that the entry points share."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from calibrant.diagnostic import collecting
from calibrant.engine.executors.settings import ExecutorSettings
from calibrant.errors import StudyError, listing, suggestion
from calibrant.methods.method import Limits, Method
from calibrant.problem.uncertainty_keys import UncertaintyKeys
from calibrant.study.study import Study
from calibrant.validation import validated

StrPath: TypeAlias = str | PathLike[str]
AnyMethod: TypeAlias = str | Mapping[str, Any] | Method

STORE = "runs.db"
_TABLES = ("targets", "experiments", "penalties", "loss", "uncertainty")
_FOREIGN_KEYWORDS = {"n_jobs": "workers", "n_trials": "max_runs", "random_state": "seed"}


def store_in(path: Path) -> Path:
    """The store's file, if the path is that or its folder."""
    return (path / STORE if path.is_dir() or path.suffix == ".calibrant" else path).absolute()


def only_given(**keys: Any) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}


def with_uncertainty(study: Study, given: Mapping[str, Any]) -> Study:
    """The study with these keys of `[uncertainty]` in place of its own."""
    settings = validated(UncertaintyKeys, {**study.problem.uncertainty.model_dump(), **given}, "")
    settings.check(study.problem.terms)
    with collecting(muted=True):  # the study has its warnings already
        problem = dataclasses.replace(study.problem, uncertainty=settings)
    return dataclasses.replace(study, problem=problem)


def check_arguments(
    entry: Callable[..., Any], parameters: Any, store: Any, tables: Mapping[str, Any]
) -> None:
    """Refuse the slips that validation would explain badly, and keywords that `entry` lacks."""
    if not isinstance(parameters, Mapping | str):
        raise StudyError(
            'give a dict by the names that the function takes, such as {"k": (0, 1)}.',
            at=("parameters",),
        )
    if not isinstance(store, str | PathLike | None):
        raise StudyError('give the name of a file, such as "runs.db".', at=("store",))
    known = [n for n in (*inspect.signature(entry).parameters, *_TABLES) if n != "tables"]
    for name in sorted(tables.keys() - _TABLES):
        hint = suggestion(_FOREIGN_KEYWORDS.get(name, name), known) or (
            f' An option of the method goes in method={{"name": ..., "{name}": ...}}, and a value '
            f"for the function among the parameters. The arguments are: {listing(known)}."
        )
        raise TypeError(f'{entry.__name__}() has no argument "{name}".{hint}')


def as_constraints(given: str | Sequence[str] | Mapping[str, str]) -> Mapping[str, str]:
    """Conditions by name; one that has none is named for its text."""
    if isinstance(given, Mapping):
        return given
    return {each: each for each in ([given] if isinstance(given, str) else given)}


def as_limits(**given: Any) -> dict[str, Any]:
    """The `Limits` that are given, checked."""
    return validated(Limits, only_given(**given), "").model_dump(exclude_unset=True)


def with_executor(
    study: Study, given: Any, workers: int | None, scheduler: str | None
) -> tuple[Study, Any]:
    """The study under these flags, and the user's own pool or client, if `given` is one."""
    pool = None if given is None or isinstance(given, str | Mapping) else given
    keys = {} if pool else given if isinstance(given, Mapping) else None
    if keys is None:
        keys = study.executor.kept_for(given or (scheduler and "dask"))
    flags = {"workers": workers, "scheduler": scheduler}
    keys = {**keys, **{key: value for key, value in flags.items() if value is not None}}
    return dataclasses.replace(study, executor=validated(ExecutorSettings, keys, "executor")), pool
