"""Validate a table of keys with pydantic, and turn its errors into a `StudyError`."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from calibrant.errors import KeyPath, StudyError, listing, suggestion

T = TypeVar("T")


def validated(kind: type[T], keys: Any, place: KeyPath | str = (), also: Sequence[str] = ()) -> T:
    """Make a `kind` from a table of keys. `also` names keys that the caller has taken out."""
    try:
        return TypeAdapter(kind).validate_python(keys)
    except ValidationError as error:
        raise study_error(error, kind, keys, place, also) from None


def fields_of(kind: Any) -> dict[str, FieldInfo]:
    """The keys that a table takes, as the study file spells them."""
    fields = getattr(kind, "__pydantic_fields__", {})
    return {field.alias or name: field for name, field in fields.items()}


def table_in(annotation: Any) -> Any:
    """The table that a key holds, if it holds one."""
    is_class = isinstance(annotation, type)
    if is_class and (issubclass(annotation, BaseModel) or dataclasses.is_dataclass(annotation)):
        return annotation
    return next(filter(None, map(table_in, get_args(annotation))), None)


def study_error(
    invalid: ValidationError, kind: Any, keys: Any, place: KeyPath | str, also: Sequence[str] = ()
) -> StudyError:
    """The first of pydantic's errors, with its key path and a remedy."""
    errors: Sequence[Any] = invalid.errors()
    # A misspelt key also leaves a needed one missing; the spelling is the cause.
    unknown = [e for e in errors if e["type"] in ("extra_forbidden", "unexpected_keyword_argument")]
    error = (unknown or errors)[0]
    path = _path(error["loc"], keys)
    about: KeyPath = ()
    if unknown or error["type"] == "missing":
        path, name = _path(error["loc"][:-1], keys), str(error["loc"][-1])
        about = (name,)
        for step in path:
            if step in fields_of(kind):
                kind = table_in(fields_of(kind)[step].annotation) or kind
        known = [*(() if path else also), *fields_of(kind)]
        cause = f'the key "{name}" is missing. Add it.'
        if unknown:
            cause = (
                f'there is no key "{name}". There are: {listing(known)}.{suggestion(name, known)}'
            )
    elif error["type"] == "value_error":
        about = getattr(error["ctx"]["error"], "keys", ())
        cause = str(error["ctx"]["error"]).rstrip(".?") + (
            "?" if str(error["ctx"]["error"]).endswith("?") else "."
        )
    else:
        cause = _wrong_value([each for each in errors if _path(each["loc"], keys) == path])
    at = ".".join(filter(None, [place, *path])) if isinstance(place, str) else (*place, *path)
    return StudyError(cause, at=at, about=about)


def _path(location: Sequence[Any], node: Any) -> list[str]:
    """The keys along an error's location, without pydantic's labels for the kinds it tried."""
    path = []
    for step in location:
        if isinstance(node, Mapping) and step in node:
            path.append(str(step))
            node = node[step]
    return path


def _wrong_value(errors: Sequence[Any]) -> str:
    wanted = []
    for error in errors:
        message = error["msg"].removeprefix("Input should be ").split(", unable")[0]
        message = message.replace("a valid ", "a ").replace("a integer", "an integer")
        if error["type"] in ("dict_type", "model_type", "dataclass_type"):
            message = "a table, such as { key = value }"
        wanted.append(message.replace("a tuple", "a list").replace("a string", "text in quotes"))
    given = errors[0]["input"]
    options = (errors[0].get("ctx") or {}).get("expected", "").replace(" or ", ", ")
    near = suggestion(given, options.replace("'", "").split(", ")) if isinstance(given, str) else ""
    shown = json.dumps(given, default=str, ensure_ascii=False)[:80]
    return f"{shown} does not fit here. It should be {', or '.join(dict.fromkeys(wanted))}.{near}"
