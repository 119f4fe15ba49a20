"""An ensemble as the files that pestpp-ies writes, and pyemu reads."""

import csv
import hashlib
import io
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.diagnostics.summary import StudySummary
from calibrant.formats.pest.control import ControlFile
from calibrant.formats.pest.ensemble_options import ObservationNoise
from calibrant.formats.pest.results import parameter_lines, residual_lines
from calibrant.models.templates.pest import study_name
from calibrant.problem.ensemble import BASE, ITERATIONS, MEMBERS, EnsembleHistory, Members
from calibrant.problem.ensemble import standard_noise
from calibrant.problem.forecasts import row_names
from calibrant.report.tables import replacing
from calibrant.series import Array
from calibrant.study.result import Result

_PHI_COLUMNS = ("iteration", "total_runs", "mean", "standard_deviation", "min", "max")


def write_ensemble_files(
    control: ControlFile,
    file: Path,
    noise: ObservationNoise | None,
    inputs: Collection[Path],
    result: Result,
) -> None:
    """Write them beside the control `file`, if the result has an ensemble.

    A list of digests tells Calibrant's own earlier files, which are replaced, from any others,
    which are renamed. The project's `inputs` are left alone.
    """
    summary = result._summary
    if not summary.ensemble:
        return
    register, written, renamed = file.with_name(f".{file.stem}.ensemble-files"), [], []
    try:
        lines = register.read_text(encoding="utf-8").splitlines() if register.is_file() else []
        own = [path for line in lines if _entry(path := file.with_name(line.partition(" ")[2])) == line]
        for suffix, text in _contents(control, summary, summary.ensemble, noise):
            path = file.with_name(f"{file.stem}.{suffix}")
            if path.resolve() in inputs:
                result.warnings.append(f"{path.name} is an input, so it is not written anew.")
                continue
            if path.is_file() and path not in own:
                renamed.append(_back_up(path))
            with replacing(path) as draft:
                draft.write_text(text, encoding="utf-8")
            written.append(path)
        for path in (path for path in own if path not in written and path.resolve() not in inputs):
            path.unlink()  # of an iteration that this ensemble does not have
        register.write_text("".join(f"{_entry(path)}\n" for path in written), encoding="utf-8")
    except OSError as error:
        result.warnings.append(
            f"The ensemble's files could not be written in {file.parent}: {error.strerror}. "
            "Allow writing there, and repeat the command; no run is lost."
        )
    if renamed:
        result.warnings.append(
            f"{len(renamed)} earlier ensemble files are kept under new names, such as {renamed[0]}."
        )


def _entry(path: Path) -> str:
    digest = hashlib.blake2b(path.read_bytes(), digest_size=8).hexdigest() if path.is_file() else ""
    return f"{digest} {path.name}"


def _back_up(path: Path) -> str:
    backup = path.with_name(f"{path.name}.bak")
    while backup.exists():
        backup = backup.with_name(f"{backup.name}.bak")
    path.rename(backup)
    return backup.name


def _contents(
    control: ControlFile,
    summary: StudySummary,
    ensemble: EnsembleHistory,
    noise: ObservationNoise | None,
) -> Iterator[tuple[str, str]]:
    """Each file's text, by what follows the case's name."""
    problem, names = summary.problem, list(ensemble.state["members"])
    deviations = _deviations(control, summary, ensemble, noise)
    observed = np.array([each.value for each in control.observations.values()])
    noisy = observed + deviations
    yield "obs+noise.csv", _csv(["real_name", *control.observations], _labelled(names, noisy))
    symbols, measured = [study_name(name) for name in control.parameters], {}
    for members in ensemble.iterations:
        number, simulated = members.iteration, _simulated(control, members)
        rows = (problem.constants | problem.values(point) for point in members.points)
        values = (np.array([row[symbol] for symbol in symbols], dtype=float) for row in rows)
        yield (
            f"{number}.par.csv",
            _csv(["real_name", *control.parameters], _labelled(members.names, values)),
        )
        yield (
            f"{number}.obs.csv",
            _csv(["real_name", *control.observations], _labelled(members.names, simulated)),
        )
        own = deviations[[names.index(name) for name in members.names]]
        phi = _phi(control, summary, ensemble, simulated - own)
        measured[number] = dict(zip(members.names, phi, strict=True))
        if BASE in members.names:
            row = members.names.index(BASE)
            base, output = problem.constants | problem.values(members.points[row]), members.outputs[row]
            yield f"{number}.base.par", _text(parameter_lines(control, base))
            yield (
                f"{number}.base.rei",
                _text(residual_lines(control, base, output["", ""], members.runs[row])),
            )
    actual: dict[int, dict[str, float]] = {}
    for record in summary.records(MEMBERS):
        actual.setdefault(record["iteration"], {})[record["member"]] = record["phi"]
    yield "phi.actual.csv", _phi_table(summary, names, actual)
    yield "phi.meas.csv", _phi_table(summary, names, measured)
    if conflicts := [name.lower() for name in ensemble.state["conflicts"]]:
        columns = dict(zip(control.observations, _simulated(control, ensemble.iterations[0]).T, strict=True))
        yield "0.pdc.csv", _csv(
            ["name", "obs_mean", "sim_mean", "sim_std", "sim_min", "sim_max"],
            (
                [name, control.observations[name].value, each.mean(), each.std(ddof=1), each.min(), each.max()]
                for name in conflicts
                if (each := columns.get(name)) is not None
            ),
        )


def _weighted_columns(control: ControlFile, summary: StudySummary) -> list[int]:
    """Where each fitted residual stands among the control file's observations."""
    places = {name: place for place, name in enumerate(control.observations)}
    terms = [term for term in summary.problem.terms if term.weight]
    return [places[name.lower()] for term in terms for name in row_names(term)]


def _deviations(
    control: ControlFile,
    summary: StudySummary,
    ensemble: EnsembleHistory,
    noise: ObservationNoise | None,
) -> Array:
    """The noise that each member got, for every observation."""
    names, seed = ensemble.state["members"], ensemble.state["noise_seed"]
    deviations = np.zeros((len(names), len(control.observations)))
    if seed is not None and noise:
        own, none = noise.deviations(seed), np.zeros(len(names))
        return np.column_stack([own.get(name, none) for name in control.observations])
    if seed is not None:  # the smoother was picked on the command line, and drew its own
        columns = _weighted_columns(control, summary)
        weights = np.array([each.weight for each in control.observations.values()])[columns]
        deviations[:, columns] = standard_noise(seed, len(names), len(columns)) / weights
        deviations[[name == BASE for name in names]] = 0
    return deviations


def _simulated(control: ControlFile, members: Members) -> Array:
    outputs = [each["", ""] for each in members.outputs]
    places = {name.lower(): place for place, name in enumerate(outputs[0].keys[0].tolist())}
    columns = [places[name] for name in control.observations]
    return np.array([output.values[columns] for output in outputs])


def _phi(
    control: ControlFile, summary: StudySummary, ensemble: EnsembleHistory, simulated: Array
) -> list[float]:
    columns, observations = _weighted_columns(control, summary), list(control.observations.values())
    dropped = {name.lower() for name in ensemble.state["conflicts"] if ensemble.state["dropped"]}
    fitted = [observations[column] for column in columns]
    weights = np.array([each.weight * (each.name not in dropped) for each in fitted])
    residuals = (simulated[:, columns] - [each.value for each in fitted]) * weights
    sides = np.concatenate([term.sides for term in summary.problem.terms if term.weight])
    phi: list[float] = (np.where(sides * residuals > 0, 0, residuals) ** 2).sum(axis=1).tolist()
    return phi


def _phi_table(summary: StudySummary, names: list[str], phis: dict[int, dict[str, float]]) -> str:
    runs, rows = summary.findings.tables[ITERATIONS]["runs"], []
    for iteration, by_member in phis.items():
        phi = np.array(list(by_member.values()))
        statistics = [phi.mean(), phi.std(ddof=1), phi.min(), phi.max()]
        rows.append([iteration, runs[iteration], *statistics, *map(by_member.get, names)])
    return _csv([*_PHI_COLUMNS, *names], rows)


def _labelled(names: Sequence[str], rows: Iterable[Array]) -> Iterator[list[Any]]:
    return ([name, *row.tolist()] for name, row in zip(names, rows, strict=True))


def _csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(rows)
    return text.getvalue()


def _text(lines: Iterable[str]) -> str:
    return "".join(f"{line}\n" for line in lines)
