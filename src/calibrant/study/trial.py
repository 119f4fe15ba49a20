"""One run outside the store, to show what a study writes, reads and pairs."""

import tempfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from calibrant.diagnostic import collecting
from calibrant.engine.artifacts import remove
from calibrant.engine.request import Request, RequestFactory, run_seeds
from calibrant.errors import OutputError, ShortOutputError, StudyError
from calibrant.models.model import Task
from calibrant.problem.fit import Fit, fits_of
from calibrant.problem.pairing.keys import format_key
from calibrant.problem.parameter import Value
from calibrant.problem.problem import Problem
from calibrant.problem.run import Outputs
from calibrant.report.text import aligned, metric_lines
from calibrant.study.study import Study
from calibrant.tables import decode
from calibrant.wording import counted, show

_TRIES = 10_000
_MOST_LINES = 12
_MOST_OUTPUTS = 40


def try_once(study: Study, keep: Path) -> Iterator[str]:
    """Tell of a run at the start values, line by line as it goes. Its files are left in `keep`.

    Raises `OutputError` if the run fails, and `StudyError` if it shows a mistake.
    """
    problem, model = study.problem, study.model
    request = first_allowed(study)
    task = Task(1, run_seeds(0)(1), problem.inputs(request.values))
    yield from (f"Warning: {each}\n" for each in study.diagnostics)
    yield "Values"
    yield from aligned(
        [(n, _value(n, v, problem)) for n, v in (request.values | problem.constants).items()]
    )
    remove(keep)
    keep.mkdir(parents=True)
    yield from _written(study, task, keep)
    with model.opened(1, keep):
        [outcome] = model.run([task])
    if outcome.folder:
        yield f"\nThe run's files are in {outcome.folder}"
    try:
        if outcome.error:
            raise outcome.error
        yield from _read(outcome.outputs)
        with collecting() as from_pairing:
            score = problem.score(request.values, outcome.outputs)
            fits = fits_of(problem, request.values, outcome.outputs, list(score.scores))
    except ShortOutputError as error:
        raise StudyError(str(error)) from None
    except OutputError as error:
        advice = "If only these values are at fault, give the parameters a start that works."
        lines = f"the run failed: {error}", outcome.detail, advice
        raise OutputError("\n".join(filter(None, lines))) from None
    for fit in fits:
        yield from _paired(fit)
    yield from ["", "Fit", *metric_lines(fits), f"  loss {show(score.loss)}"]
    yield from (f"\nWarning: {each}" for each in from_pairing if each not in study.diagnostics)
    stage = study.stages[0].method
    budget = stage.max_runs or stage.default_runs(problem)
    yield (
        f"\nThe study is ready. A run took {outcome.seconds:.3g} s, and {stage.title()} may do "
        f"up to {budget:,}."
    )


def first_allowed(study: Study) -> Request:
    """The start; or, if a constraint refuses it, a random point that is allowed."""
    problem = study.problem
    requests = RequestFactory(problem, study.model, {})
    first = requests(problem.start)
    if first.run is None:
        return first
    for point in problem.from_prior(np.random.default_rng(0).random((_TRIES, problem.dimension))):
        if (request := requests(point)).run is None:
            return request
    raise StudyError(
        f"constraints: the start is refused ({first.run.cause}), and so are {_TRIES:,} random "
        "points. Loosen the constraints, or give a start that meets them."
    )


def _value(name: str, value: Value, problem: Problem) -> str:
    """A value; or that of each experiment, where they give their own."""
    own = {label: each.constants.get(name, value) for label, each in problem.experiments.items()}
    if set(own.values()) <= {value}:
        return show(value)
    return ", ".join(f"{show(each)} ({label})" for label, each in own.items())


def _written(study: Study, task: Task, keep: Path) -> Iterator[str]:
    with tempfile.TemporaryDirectory(dir=keep) as folder:
        for path, numbers in study.model.write_inputs(task, Path(folder)).items():
            lines = decode(path.read_bytes())[0].removeprefix("\ufeff").split("\n")
            name = path.relative_to(folder) if path.is_relative_to(folder) else path
            yield f"\nWritten to {name}"
            shown = [n for n in numbers if n <= len(lines)][:_MOST_LINES]
            yield from aligned([(f"line {n}:", lines[n - 1].strip()[:200]) for n in shown])
            if len(numbers) > _MOST_LINES:
                yield f"  and {len(numbers) - _MOST_LINES} more lines"
    if commands := study.model.commands(task):
        yield from ["", "Run", *(f"  {command}" for command in commands)]


def _read(outputs: Outputs) -> Iterator[str]:
    yield "\nRead"
    for (experiment, name), series in islice(outputs.items(), _MOST_OUTPUTS):
        size = series.values.size
        label = (name or "the model's output") + (f" ({experiment})" if experiment else "")
        first = ", ".join(map(show, series.values[:5].tolist())) + (", ..." if size > 5 else "")
        span = f" of shape {series.shape}, row by row" if len(series.shape) > 1 else ""
        if series.keys and size:
            span = f" from {format_key(series.keys, 0)} to {format_key(series.keys, -1)}"
        yield f"  {label}: {counted(size, 'value')}{span}: {first}"
    if len(outputs) > _MOST_OUTPUTS:
        yield f"  and {len(outputs) - _MOST_OUTPUTS:,} more outputs"


def _paired(fit: Fit) -> Iterator[str]:
    if fit.error:
        yield f"\nWarning: {fit.term.label} cannot be validated: {fit.error}"
    if fit.pairing is None or fit.error:
        return
    pairing, size = fit.pairing, fit.simulated.size
    how = "by key" if pairing.by_key else "by position"
    notes = [f"{counted(size, 'pair')} to {fit.range}, {how}"]
    if len(pairing.keys) > 1 and pairing.axis_name:
        notes += [f"ranges and interpolation go along {pairing.axis_name}"]
    notes += [f"{pairing.interpolated:,} interpolated"] if pairing.interpolated else []
    if pairing.gaps:
        notes += [f"{counted(pairing.gaps, 'gap')} in the observations left out"]
    yield f"\nPaired for {fit.term.label}: {'; '.join(notes)}"
    rows = [
        (
            format_key(pairing.keys, i),
            show(float(pairing.observed[i])),
            show(float(fit.simulated[i])),
        )
        for i in (range(size) if size <= 16 else [*range(6), *range(size - 3, size)])
    ]
    if size > len(rows):
        rows.insert(6, ("...", "", ""))
    yield from aligned([(", ".join(pairing.key_names), "observed", "simulated"), *rows])
