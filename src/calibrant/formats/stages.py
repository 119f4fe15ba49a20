"""Methods and stages as a study file or Python gives them."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from calibrant.errors import KeyPath, StudyError, located
from calibrant.formats.schema import StageKeys
from calibrant.methods import Method, find_method
from calibrant.models import loading
from calibrant.problem.array_keys import plain
from calibrant.study.stage import Stage
from calibrant.validation import validated


def as_stages(given: Any, home: Path) -> list[Stage]:
    """A method's name, a table of its options, a method object, or a list of those."""
    if not isinstance(given, list | tuple):
        return [_as_stage(given, home, ("method",))]
    if not given:
        raise StudyError("the list of stages is empty. Give at least one.", at=("method",))
    return [_as_stage(each, home, ("method", index)) for index, each in enumerate(given)]


def _as_stage(given: Any, home: Path, place: KeyPath) -> Stage:
    if isinstance(given, Method):
        return Stage(given)
    if isinstance(given, type) and issubclass(given, Method):
        return Stage(given())
    if isinstance(given, str):
        given = {"name": given}
    if not isinstance(given, Mapping):
        raise StudyError(f"{given!r} is not a method. Give its name, or a table of keys.", at=place)
    own = StageKeys.model_fields
    keys = validated(StageKeys, {k: v for k, v in given.items() if k in own}, place)
    with located((*place, "name")):
        kind = find_method(keys.name, partial(loading.load, home=home))
    method = validated(
        kind, {k: v for k, v in given.items() if k not in own}, place, also=list(own)
    )
    with located((*place, "carry")):
        carry = loading.load(keys.carry, home) if isinstance(keys.carry, str) else keys.carry
    constants = {name: plain(value) for name, value in keys.constants.items()}
    return Stage(method, keys.parameters, keys.targets, constants, carry)
