"""The prior of a PEST project: normal about PARVAL1, in log10 for a log-transformed parameter."""

import contextlib
import math
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from calibrant.errors import StudyError, listing
from calibrant.formats.pest.control import ControlFile
from calibrant.formats.pest.matrices import Covariance, find_file, read_covariance
from calibrant.formats.pest.parameters import PestParameter
from calibrant.formats.pest.rows import Row
from calibrant.models.templates.pest import study_name
from calibrant.problem.elements import SDS_IN_RANGE
from calibrant.problem.gaussian_prior import GaussianPrior
from calibrant.series import Array

PARCOV = ("parcov", "parcov_filename", "parameter_covariance")
SIGMA_RANGE = "par_sigma_range"
STANDARD_DEVIATION = "standard_deviation"  # a column of an external table


def option(control: ControlFile, spellings: Collection[str]) -> tuple[str, Row] | None:
    """The first of an option's spellings that has a value, and its row."""
    rows = control.settings.rows
    return next(
        ((key, rows[key]) for key in spellings if key in rows and rows[key].cells[key]), None
    )


@contextlib.contextmanager
def blaming(key: str, row: Row) -> Iterator[None]:
    """Put an error about an option's file down to the option's line."""
    try:
        yield
    except StudyError as error:
        raise row.error(f"{key}: {error.cause}") from None


def free_parameters(control: ControlFile) -> dict[str, PestParameter]:
    """Those that are adjusted, and have a range."""
    return {name: each for name, each in control.parameters.items() if "min" in each.keys}


def read_prior(control: ControlFile, home: Path) -> tuple[Covariance, list[Path]]:
    """The covariance by the study's names, and the files that gave it.

    It is `parcov`; else the column `standard_deviation`; else the range over `par_sigma_range`.
    """
    free = free_parameters(control)
    if not (given := option(control, PARCOV)):
        return default_prior(control), []
    key, row = given
    with blaming(key, row):
        path = find_file(home, row.text(key))
        blocks, files = read_covariance(path, list(control.parameters))
        require_names(free, {name for names, _ in blocks for name in names}, path, "parameters")
        blocks = restricted(blocks, free)
        check_definite(blocks, path)
    return [([study_name(name) for name in names], part) for names, part in blocks], files


def default_prior(control: ControlFile) -> Covariance:
    """Independent parameters."""
    free, sds_in_range = free_parameters(control), float(SDS_IN_RANGE)
    if given := option(control, [SIGMA_RANGE]):
        sds_in_range = positive(*given)
    sds = []
    for each in free.values():
        low, high = each.keys["min"], each.keys["max"]
        width = math.log10(high / low) if each.transform == "log" else high - low
        has_own = each.row.cells.get(STANDARD_DEVIATION)
        sds.append(positive(STANDARD_DEVIATION, each.row) if has_own else width / sds_in_range)
    return [([study_name(name) for name in free], np.square(sds))]


def positive(key: str, row: Row) -> float:
    """A value that must be above 0."""
    if (number := row.number(key)) <= 0:
        raise row.error(f"{key.upper()} is {number:g}. Give a number above 0.")
    return number


def require_names(wanted: Collection[str], found: Collection[str], path: Path, kind: str) -> None:
    """Refuse a file that lacks any of the adjustable parameters or weighted observations."""
    if missing := [name for name in wanted if name not in found]:
        raise StudyError(
            f"{path.name} lacks {len(missing):,} of the {len(wanted):,} {kind} that it needs: "
            f"{listing(missing)}. Add them."
        )


def restricted(blocks: Covariance, kept: Collection[str]) -> Covariance:
    """The marginal covariance of some of the names."""
    found = []
    for names, part in blocks:
        if rows := [i for i, name in enumerate(names) if name in kept]:
            found.append(([names[i] for i in rows], part[np.ix_(*[rows] * part.ndim)]))
    return found


def check_definite(blocks: Covariance, path: Path) -> None:
    """Refuse a covariance that is not symmetric and positive definite, naming the block."""
    for names, part in blocks:
        variances = part if part.ndim == 1 else np.diagonal(part)
        for row in np.flatnonzero(~(variances > 0) | np.isinf(variances))[:1]:
            raise StudyError(
                f'{path.name} is not positive definite: the variance of "{names[row]}" is '
                f"{variances[row]:g}. Give it one above 0."
            )
        if part.ndim == 2:
            try:
                normal(part)
            except StudyError as error:
                raise StudyError(f"{path.name}, among {listing(names)}: {error.cause}") from None


def normal(covariance: Array) -> GaussianPrior:
    """The normal distribution with a mean of 0, and one block's covariance."""
    size = len(covariance)
    unbounded = np.full(size, -np.inf), np.full(size, np.inf)
    standard = GaussianPrior(np.zeros(size), np.ones(size), np.zeros(size, dtype=bool), unbounded)
    return standard.with_covariance(np.arange(size), covariance)
