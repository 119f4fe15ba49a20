"""Write reference.md from the definitions that the program itself uses: `make reference`."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer.main

import calibrant
from calibrant.cli.app import app
from calibrant.cli.describing import default_of
from calibrant.engine.executors.settings import ExecutorSettings
from calibrant.formats import schema
from calibrant.formats.validation import fields_of
from calibrant.methods import find_method, method_names
from calibrant.methods.method import Limits
from calibrant.models.readers import READERS
from calibrant.models.settings import ModelSettings
from calibrant.problem.expression import FUNCTIONS
from calibrant.problem.metrics import METRICS
from calibrant.problem.target import Aggregate, Penalty
from calibrant.report.account import REASONS

REFERENCE = Path(__file__).with_name("reference.md")

TABLES: dict[str, Any] = {
    "Top level": schema.StudyFile,
    "`[model]`": ModelSettings,
    "`[parameters]`": calibrant.Parameter,
    "`[targets.NAME]`": schema.TargetKeys,
    "`observed = { file, ... }`": schema.ObservedFile,
    **{f"`simulated = {{ file, {key} }}`": kind for key, kind in READERS.items() if key != "table"},
    "`simulated`, for a function": schema.FunctionOutput,
    "`aggregate`": Aggregate,
    "`[experiments.NAME]`": schema.ExperimentKeys,
    "`[penalties]`": Penalty,
    "`[loss]`": schema.Loss,
    "`[executor]`": ExecutorSettings,
}


def table(*rows: tuple[str, ...]) -> Iterator[str]:
    for row in (rows[0], ("---",) * len(rows[0]), *rows[1:]):
        yield "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in row) + " |"
    yield ""


def choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [f"`{choice}`" for choice in get_args(annotation)]
    return [choice for part in get_args(annotation) for choice in choices(part)]


def keys(*kinds: Any, without: Any = None) -> Iterator[str]:
    rows = []
    for name, field in (item for kind in kinds for item in fields_of(kind).items()):
        options = choices(field.annotation)
        meaning = f"{field.description} " + (f"Values: {', '.join(options)}." if options else "")
        default = "required" if field.is_required() else default_of(field)
        if name not in fields_of(without):
            rows.append((f"`{name}`", default, meaning))
    yield from table(("key", "default", "meaning"), *rows) if rows else ()


def study_file() -> Iterator[str]:
    yield from ["## The study file", "", "Paths are relative to the file.", ""]
    for title, kind in TABLES.items():
        yield from [f"### {title}", "", inspect.getdoc(kind) or "", "", *keys(kind)]
        if kind is schema.ObservedFile:
            yield from ["`simulated = { file, column }` takes the same keys.", ""]
    yield from ["### `[method]`", "", *keys(schema.StageKeys, Limits)]
    yield from ["### Metrics", ""]
    described = ((f"`{name}`", metric.score.__doc__ or "") for name, metric in METRICS.items())
    yield from table(("name", "meaning"), *described)
    yield "Expressions may use `+ - * / // % **`, comparisons, `and`, `or`, `not`, `a if c else b`,"
    yield from [f"`pi` and {', '.join(f'`{name}`' for name in FUNCTIONS)}.", ""]


def methods() -> Iterator[str]:
    yield from ["## Methods", ""]
    for name in sorted(method_names()):
        kind = find_method(name)
        yield from [
            f"### `{name}`",
            "",
            inspect.getdoc(kind) or "",
            "",
            *keys(kind, without=Limits),
        ]


def commands() -> Iterator[str]:
    yield from ["## Commands", ""]
    yield from [
        "Exit status: 0 done, 1 no run succeeded, 2 bad input or store, 130 interrupted.",
        "",
    ]
    for name, command in typer.main.get_command(app).commands.items():  # type: ignore[attr-defined]
        yield from [f"### `calibrant {name}`", "", command.help, ""]
        rows = [
            (
                f"`{' '.join(filter(None, [p.opts[0] * p.opts[0].startswith('-'), p.metavar]))}`",
                p.help,
            )
            for p in command.params
        ]
        yield from table(("argument", "meaning"), *rows)
    yield from ["### Why a study stopped", ""]
    yield from table(("`stopped`", "meaning"), *((f"`{k}`", why) for k, why in REASONS.items()))


def python() -> Iterator[str]:
    yield from ["## Python", "", "These names in `calibrant` are public; no submodule is.", ""]
    for name in sorted(calibrant.__all__, key=lambda name: name[0].isupper()):
        item = getattr(calibrant, name)
        yield from [f"### `{name}`", "", "```text"]
        if inspect.isfunction(item):
            bare = [
                p.replace(annotation=p.empty) for p in inspect.signature(item).parameters.values()
            ]
            yield from [f"{name}{inspect.Signature(bare)}", ""]
        yield from [inspect.getdoc(item) or "", "```", ""]
        members = [
            (f"`{member}`", (inspect.getdoc(getattr(item, member)) or "").split("\n\n")[0])
            for member in MEMBERS.get(name, "").split()
            or (public(item) if name == "Result" else ())
        ]
        yield from table(("member", "meaning"), *members) if members else ()


def public(kind: type) -> list[str]:
    return [name for name in vars(kind) if not name.startswith("_")]


# What a user's own method may rely on.
MEMBERS = {
    "Evaluator": "map stream submit wait gather publish reserve keep workers remaining best",
    "Method": "search default_runs check",
    "Problem": "names dimension lower upper discrete start from_unit to_unit from_prior point "
    "values feasible loss_of weights",
}


def reference() -> str:
    head = ["# Reference", "", "Generated from the schema by `make reference`.", ""]
    return "\n".join([*head, *study_file(), *methods(), *commands(), *python()])


if __name__ == "__main__":
    REFERENCE.write_text(reference(), encoding="utf-8")
