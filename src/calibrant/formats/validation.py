"""Check keys against their definition."""

from collections.abc import Sequence
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from calibrant.errors import StudyError
from calibrant.validation_errors import complaint, fields_of, table_in

__all__ = ["fields_of", "table_in", "validated"]

T = TypeVar("T")


def validated(kind: type[T], keys: Any, place: str, also: Sequence[str] = ()) -> T:
    """Make a `kind` from a table of keys. `also` names keys that the caller has taken out."""
    try:
        return TypeAdapter(kind).validate_python(keys)
    except ValidationError as error:
        raise StudyError(complaint(error, kind, keys, place, also)) from None
