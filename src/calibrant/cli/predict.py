"""`calibrant predict`."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from calibrant.api import STORE, predictor_for
from calibrant.diagnostic import collecting
from calibrant.diagnostics.predictions import bands_table
from calibrant.diagnostics.uncertainty import uncertainty_of
from calibrant.errors import StudyError, printable
from calibrant.formats.study_file import find_study_file, results_folder
from calibrant.problem.space import Values
from calibrant.report.tables import check_extension, write_table
from calibrant.study.progress import for_command_line
from calibrant.study.result import load_result
from calibrant.wording import counted


def write_predictions(
    study: Path,
    out: Path | None,
    to: Path,
    runs: int,
    settings: Sequence[str],
    seed: int,
    workers: int | None,
) -> str:
    """Write the bands and the runs behind them, and return what to tell the user."""
    file = find_study_file(study)
    folder, constants = results_folder(file, out), _constants(settings)
    check_extension(to)
    predictor = predictor_for(file, folder, for_command_line(), workers)
    result = load_result(folder / STORE, None, predictor)
    with collecting() as warnings:
        predictions = result.predict(runs, constants=constants, seed=seed)
        table = bands_table(predictions, result._summary.problem.uncertainty.level)
        found = uncertainty_of(result._summary)
        if is_linearised := bool(found and found.has_covariance):
            for name, column in result.bands(constants=constants).drop(columns="value").items():
                table[name] = column.to_numpy()
    write_table(table, to)
    lines = [f"Warning: {each}" for each in warnings]
    if result.samples is None and result.iterations is None and not is_linearised:
        lines.append(
            f"Warning: {result.method} gave no samples, so the bands leave out parameter "
            "uncertainty. For that, run metropolis or abc-smc."
        )
    return printable("\n".join([*lines, f"Wrote {counted(len(predictions), 'run')} to {to}"]))


def _constants(settings: Sequence[str]) -> Values:
    constants: Values = {}
    for setting in settings:
        name, sign, text = (part.strip() for part in setting.partition("="))
        if not (name and sign and text):
            raise StudyError(f'--set: "{setting}" is not NAME=VALUE. Write, say, --set pupils=900.')
        constants[name] = _value(text)
    return constants


def _value(text: str) -> Any:
    """As in a study file, but text needs no quotes, nor a fraction its 0."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
        return value if isinstance(value, int | float | str | list) else text
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text
