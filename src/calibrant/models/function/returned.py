"""Read what a Python function returns, or what a user passes as observations."""

from typing import Any

import numpy as np

from calibrant.errors import OutputError, StudyError
from calibrant.series import COUNTED, DATE, Array, Key, Series


def as_series(given: Any) -> Series:
    """A number, an array, or a pandas Series, whose index is the key unless it only counts rows."""
    if type(given) is np.ndarray and given.dtype == float:
        return Series(given.flatten(), shape=given.shape)
    array = _numbers(given)
    values = array.ravel()
    index = getattr(given, "index", None)
    if not hasattr(index, "nlevels") or given.ndim != 1:
        return Series(values, shape=array.shape)
    if _counts_rows(index):
        return Series(values, (), COUNTED)
    levels = [index.get_level_values(level) for level in range(index.nlevels)]  # type: ignore[union-attr]
    names = tuple("key" if level.name is None else str(level.name) for level in levels)
    return Series(values, tuple(map(_index_key, levels)), names)


def named_outputs(returned: Any) -> dict[str, Series]:
    """The outputs of one run. A bare number or array has the name ""."""
    if isinstance(returned, tuple) and hasattr(returned, "_asdict"):
        returned = returned._asdict()
    if not _has_names(returned):
        return {"": as_series(returned)}
    outputs, errors = {}, []
    for name in returned:
        try:
            outputs[str(name)] = as_series(returned[name])
        except OutputError as error:  # notes and other extras are allowed
            errors.append(f"{name}: {error}")
            if returned[name] is None:
                outputs[str(name)] = Series(np.array([np.nan]))
    if not outputs:
        raise OutputError(errors[0] if errors else "the function returned an empty mapping")
    return outputs


def rows_of(returned: Any, runs: int) -> list[dict[str, Series]]:
    """The outputs of each run of a vectorized call."""
    named = {str(k): returned[k] for k in returned} if _has_names(returned) else {"": returned}
    blocks = {name: _numbers(block) for name, block in named.items()}
    for block in blocks.values():
        if block.shape[:1] != (runs,):
            raise StudyError(
                f"model.vectorized: given {runs} runs, the function returned an array of shape "
                f"{block.shape}. Return one row a run, or remove vectorized."
            )
    shapes = {name: block.shape[1:] for name, block in blocks.items()}
    return [
        {name: Series(block[i].ravel(), (), (), shapes[name]) for name, block in blocks.items()}
        for i in range(runs)
    ]


def _has_names(returned: Any) -> bool:
    return hasattr(returned, "keys") and getattr(returned, "ndim", 2) == 2  # a mapping or a table


def _numbers(given: Any) -> Array:
    if given is None:
        raise OutputError("got None, not numbers. Is a return statement missing?")
    try:
        if hasattr(given, "to_numpy") and hasattr(given, "isna"):
            given = given.to_numpy(dtype=float, na_value=np.nan)
        elif isinstance(given, np.ma.MaskedArray):
            given = np.ma.filled(given.astype(float), np.nan)
        values = np.array(given)  # a copy, as models reuse their buffers
        if values.dtype.kind in "cUSM":
            raise TypeError
        return values.astype(float, copy=False)
    except (TypeError, ValueError):
        advice = ". Several outputs go in a dict by name" * isinstance(given, list | tuple)
        raise OutputError(f"got {repr(given)[:60]}, not real numbers{advice}") from None


def _counts_rows(index: Any) -> bool:
    return type(index).__name__ == "RangeIndex" and index.start == 0 and index.name is None


def _index_key(level: Any) -> Key:
    from calibrant.tables import as_key  # slow to import, and most functions have no keys

    if hasattr(level, "to_timestamp"):
        level = level.to_timestamp()
    if getattr(level, "tz", None) is not None:
        level = level.tz_convert(None)
    array: Key = level.to_numpy()
    if array.dtype.kind == "M":
        return array.astype(DATE)
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "s")
    return array.astype(float) if array.dtype.kind in "iuf" else as_key(list(map(str, array)))
