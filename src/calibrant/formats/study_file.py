"""Calibrant's own study file, in TOML."""

import dataclasses
import re
import tomllib
from pathlib import Path

from calibrant.formats.building import build_study
from calibrant.problem.errors import StudyError, located, suggestion
from calibrant.problem.tables import decode
from calibrant.study.study import Study

_HINTS = {
    "Unescaped '\\'": "Write paths with /, or in single quotes, where \\ stands for itself.",
    "Invalid hex value": "Write paths with /, or in single quotes, where \\ stands for itself.",
    "Invalid value": 'Text needs straight quotes ("log"), numbers a leading digit (0.5), and '
    "true and false are in lower case.",
    "Invalid initial character": "A { } table must stand on one line, with no comma at its end.",
    "Unclosed inline table": "A { } table must stand on one line, with commas between its keys.",
    "Cannot declare": "Each [table] may stand once; for stages write [[method]].",
    "Cannot overwrite": "This key is given twice.",
}


def find_study_file(path: Path) -> Path:
    """The file itself, or the `study.toml` in a folder."""
    path = path / "study.toml" if path.is_dir() else path
    if not path.is_file():
        beside = [each.name for each in path.parent.glob("*.toml")]
        raise StudyError(
            f"there is no study file {path}. Make one with calibrant init."
            f"{suggestion(path.name, beside)}"
        )
    return path.absolute()


def results_folder(file: Path, out: Path | None = None) -> Path:
    """Where a study's results go."""
    return (out or file.with_suffix(".calibrant")).absolute()


def read_study(file: Path, out: Path | None = None) -> Study:
    """Read a study file and all that it names."""
    with located(file.name):
        text = decode(file.read_bytes())[0].removeprefix("\ufeff")
        text = re.sub(r"\r\n?", "\n", text)
        try:
            tables = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise StudyError(_explain(str(error), text)) from None
        home = file.parent.resolve()
        left_out = [home / file.name, results_folder(file, out).resolve()]
        study = build_study(tables, home, left_out=left_out)
        return dataclasses.replace(study, file=file, text=text)


def _explain(message: str, text: str) -> str:
    hint = next((hint for start, hint in _HINTS.items() if message.startswith(start)), "")
    place = re.search(r" \(at line (\d+), column \d+\)", message)
    if not place:
        return f"not valid TOML: {message}. {hint}".strip()
    line = text.split("\n")[int(place[1]) - 1].strip()[:200]
    return f"line {place[1]}: not valid TOML: {message.replace(place[0], '')}. {hint}\n  {line}"
