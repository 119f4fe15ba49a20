"""PEtab problems, format version 1 (Schmiester et al. 2021), as studies."""

from pathlib import Path

from calibrant.extras import require
from calibrant.study.study import Study


def read_problem(file: Path, text: str) -> Study:
    """The study that a problem's YAML file, with this text, describes."""
    for package in ("petab", "roadrunner"):
        require(package, "petab", "A PEtab problem")
    from calibrant.formats.petab.reader import study_of

    return study_of(file, text)
