"""Give a function's output the form of its observations, before the two are paired."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from calibrant.diagnostic import Diagnostic, warn
from calibrant.errors import OutputError
from calibrant.series import COUNTED, DATE, FIELDS, UNNAMED, Series, from_complex, is_time_name

_PLAIN_TIMES = {"t", "time", "Time", "TIME"}  # names that stand for each other


def only_output(outputs: dict[str, Series]) -> Series | None:
    """The one output, or the one that is not the times of the other."""
    if len(outputs) == 2:
        keys = {name for each in outputs.values() for name in each.key_names}
        rest = [each for name, each in outputs.items() if name not in keys | _PLAIN_TIMES]
        is_table = (
            len({each.values.size // (1 + each.is_complex) for each in outputs.values()}) == 1
        )
        return rest[0] if len(rest) == 1 and is_table and rest[0].values.size > 1 else None
    return next(iter(outputs.values())) if len(outputs) == 1 else None


def like_observed(
    found: Series, observed: Series, output: Callable[[str], Series | None]
) -> Series:
    """The output, keyed by any other `output` of the run that holds the observations' key."""
    if found.is_complex != observed.is_complex:
        raise OutputError(
            "the model gave complex values, not real numbers as observed"
            if found.is_complex
            else "the model gave real numbers, and the observations are complex"
        )
    if not observed.keys:
        return found
    is_numbered = observed.keys[0].dtype.kind == "f"
    if found.keys and found.key_names[0] != UNNAMED:
        # A DataFrame's column of dates is its key, unless the observations go by its row numbers.
        is_column = output(found.key_names[0]) and found.keys[0].dtype == DATE
        by_row = is_column and is_numbered and observed.key_names == (UNNAMED,)
        return replace(found, keys=(), key_names=COUNTED) if by_row else found
    names = columns = observed.key_names[: -1 if observed.is_complex else None]
    if found.key_names != FIELDS:
        if not (len(names) == 1 and is_time_name(names[0]) and is_numbered):
            return found
        if names[0] in _PLAIN_TIMES and not output(names[0]):
            columns = tuple(_PLAIN_TIMES)
        elif not output(names[0]):
            _doubt_other_times(found, observed, output)
    keys = tuple(each.values for each in map(output, columns) if each and each is not found)
    parts = found.values.reshape(2 if found.is_complex else 1, -1)
    if len(keys) != len(names) or any(key.size != parts.shape[1] for key in keys):
        return found
    keyed = [Series(part, keys, names) for part in parts]
    return from_complex(*keyed) if found.is_complex else keyed[0]


def _doubt_other_times(
    found: Series, observed: Series, output: Callable[[str], Series | None]
) -> None:
    """Times under another name may be in another unit, so they are no key; but they may be one."""
    for name in sorted(_PLAIN_TIMES):
        times, own = output(name), observed.key_names[0]
        if not times or times is found or times.values.size != found.values.size:
            continue
        if not np.array_equal(times.values, observed.keys[0]):
            message = f'The output "{name}" differs from the observed "{own}", and is not its key.'
            advice = "To pair them by time, give both one name and one unit."
            warn(Diagnostic("fit", "doubtful", message, advice=advice))
