"""The arguments that the entry points share."""

import dataclasses
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from calibrant.diagnostic import collecting
from calibrant.engine.executors.settings import ExecutorSettings
from calibrant.methods.method import Limits, Method
from calibrant.problem.uncertainty_keys import UncertaintyKeys
from calibrant.study.study import Study
from calibrant.validation import validated

StrPath: TypeAlias = str | PathLike[str]
AnyMethod: TypeAlias = str | Mapping[str, Any] | Method

STORE = "runs.db"


def store_in(path: Path) -> Path:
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


def as_limits(**given: Any) -> dict[str, Any]:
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
