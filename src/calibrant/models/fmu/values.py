"""Convert a study's values to those that an FMU's variables take."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from calibrant.errors import StudyError, listing
from calibrant.models.fmu.description import DisplayUnit, FmuVariable


class Binding(NamedTuple):
    """A variable, or the `element` of an array counted from 0, and the unit of the study's side."""

    variable: FmuVariable
    unit: DisplayUnit | None = None
    element: tuple[int, ...] | None = None


def shape_of(variable: FmuVariable, sizes: Mapping[str, Any]) -> tuple[int, ...]:
    """Its shape, where the structural parameters have these values."""
    return tuple(int(sizes[d]) if isinstance(d, str) else d for d in variable.dimensions)


def as_fmi(binding: Binding, value: Any, shape: tuple[int, ...]) -> list[Any]:
    """The elements to set. Whatever ctypes would truncate, wrap or misplace is an error."""
    variable = binding.variable
    if type(value) is float and variable.is_real and not (shape or binding.unit):
        return [value]
    if isinstance(value, str) and variable.items:
        if value not in variable.items:
            raise StudyError(f'"{value}" is not one of its items: {listing(variable.items)}.')
        value = variable.items[value]
    if isinstance(value, str) != (variable.type == "String"):
        wanted = "text" if variable.type == "String" else "no text"
        raise StudyError(f"the FMU's variable is of type {variable.type}, and takes {wanted}.")
    array = np.asarray(value)
    if array.shape != shape and not (array.size == 1 == math.prod(shape)):
        raise StudyError(
            f"the FMU's variable has the shape {list(shape)}, and this has {list(array.shape)}. "
            + (f"Give shape = {list(shape)}." if shape else "Give one value.")
        )
    if variable.is_real:
        array = array.astype(float)
        array = binding.unit.in_fmu(array) if binding.unit else array
    elif variable.is_numeric:
        check_whole(variable, array)
        array = array.astype(np.uint64 if variable.type == "UInt64" else np.int64)
    elements: list[Any] = np.ravel(array).tolist()
    return elements


def check_whole(variable: FmuVariable, array: Any) -> None:
    """Refuse what an integer, Boolean or enumeration cannot hold."""
    if variable.type == "Boolean":
        is_bad, wanted = ~np.isin(array, (0, 1)), "true or false"
    elif variable.items:
        is_bad = ~np.isin(array, list(variable.items.values()))
        wanted = f"one of {listing(f'{name} ({n})' for name, n in variable.items.items())}"
    else:
        limits = np.iinfo(variable.type.lower().replace("integer", "int32"))
        numbers = array.astype(float)
        is_bad = (numbers % 1 != 0) | (numbers < limits.min) | (numbers > limits.max)
        wanted = f"whole numbers from {limits.min} to {limits.max}"
    if is_bad.any():
        raise StudyError(f"the FMU's {variable.name} takes {wanted}, not {array[is_bad].flat[0]}.")
