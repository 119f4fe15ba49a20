"""Parameters as a study file, a table or Python gives them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.diagnostic import Diagnostic, warn
from calibrant.errors import KeyPath, StudyError, key_name
from calibrant.problem.parameter import Parameter, with_files
from calibrant.validation import validated


def as_parameters(given: Mapping[str, Any], home: Path = Path()) -> dict[str, Parameter]:
    """Each is a table of keys, a (min, max) pair, a frozen distribution or a constant.

    The files of arrays are relative to `home`.
    """
    return {name: _as_parameter(each, ("parameters", name), home) for name, each in given.items()}


def _as_parameter(given: Any, place: KeyPath, home: Path) -> Parameter:
    if isinstance(given, Parameter):
        return given
    if isinstance(given, np.generic | np.ndarray) and given.shape in ((), (2,)):
        given = given.tolist()
    if isinstance(given, list) and given and all(isinstance(row, list) for row in given):
        given = {"value": given}
    elif (
        isinstance(given, list)
        and len(given) > 2
        and all(isinstance(each, int | float) for each in given)
    ):
        advice = "For values to pick among, give choices; for bounds, min and max."
        warn(Diagnostic.note(f"{key_name(place)} is a list, and so a constant array. {advice}"))
        given = {"value": given}
    elif isinstance(given, list | tuple):
        if len(given) != 2 or any(isinstance(end, str) for end in given):
            raise StudyError(
                "a list is a pair of bounds. For values to pick among, give choices; "
                "for a constant array, give { value = [...] }, or bind it to the function with "
                "functools.partial.",
                at=place,
            )
        given = {"min": given[0], "max": given[1]}
    elif hasattr(given, "dist"):
        given = {"prior": given}
    elif isinstance(given, range | set):
        raise StudyError(
            "for whole numbers, give Parameter(min, max, integer=True); for values to "
            "pick among, Parameter(choices=[...]).",
            at=place,
        )
    elif isinstance(given, np.random.Generator):
        raise StudyError("leave it out. An argument rng gets a new generator each run.", at=place)
    elif not isinstance(given, Mapping):
        given = {"value": given}
    return validated(Parameter, with_files(given, home), place)
